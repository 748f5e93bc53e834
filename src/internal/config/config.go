// Package config reads and checks /etc/config/meshcluster.
//
// sections.go lists every section type and option; a new option is one entry
// there, and a row in docs/configuration.md.
package config

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"meshcluster/internal/mesh"
	"meshcluster/internal/uci"
)

// Config is a valid configuration with its defaults filled in. Sections that
// are not enabled are left out.
type Config struct {
	Node      Node
	Backbones []Backbone
	Access    []Access
	Uplinks   []Uplink
	Mesh      mesh.Settings // counts only on a manager
}

// Platform is the kind of system that a configuration is for.
type Platform uint8

// On OpenWrt, access and uplink sections need name no device.
const (
	Linux Platform = iota
	OpenWrt
)

// Node is what concerns this node alone.
type Node struct {
	Name     string // empty if the host name is to be used
	LogLevel string // debug, info, warn or error

	Gateway    bool // false leaves Uplinks empty
	AllowAdmin bool // the mesh may reach SSH, LuCI and the like
}

// Backbone is a device that leads to other nodes.
type Backbone struct {
	Device string
	Medium Medium
}

// MaxBackbones bounds a node's backbone devices.
const MaxBackbones = 32

// Medium is what a backbone device sends over.
type Medium uint8

// Detect leaves it to the kernel to say.
const (
	Detect Medium = iota
	Wired
	Wireless
)

var mediumNames = []string{Detect: "auto", Wired: "wired", Wireless: "wireless"}

func (m Medium) String() string { return mediumNames[m] }

// Access is a device that leads to clients.
type Access struct {
	Device string
	Ports  []string // of OwnBridge only
}

// OwnBridge is the access device that the daemon has OpenWrt make.
const OwnBridge = "br-meshcluster"

// Uplink is a device that may lead to the internet. On OpenWrt, an empty Device
// stands for whatever wan is.
type Uplink = mesh.Uplink

// Load reads the file at path. If there is none, the error wraps
// fs.ErrNotExist.
func Load(path string, platform Platform) (*Config, error) {
	f, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s: %w; create it and name a device that leads to other nodes:\n"+
			"\tconfig backbone\n\t\toption device 'mesh0'", path, fs.ErrNotExist)
	}
	if err != nil {
		return nil, err
	}
	defer f.Close()
	text, err := io.ReadAll(io.LimitReader(f, uci.MaxSize+1))
	if err != nil {
		return nil, err
	}
	return Parse(path, text, platform)
}

// Parse reads a configuration; name is for messages. The error lists every
// fault, one a line, as "NAME:LINE: what is wrong; what is allowed".
func Parse(name string, text []byte, platform Platform) (*Config, error) {
	file, err := uci.Parse(name, text)
	syntax, partial := errors.AsType[uci.Errors](err)
	if err != nil && !partial {
		return nil, err
	}
	r := reader{
		Config:   Config{Node: Node{LogLevel: "info", Gateway: true}, Mesh: mesh.DefaultSettings()},
		platform: platform,
		file:     name,
		errs:     syntax,
		partial:  partial,
		devices:  map[string]*uci.Section{},
		singles:  map[string]*uci.Section{},
	}
	for i := range file.Sections {
		r.section(&file.Sections[i])
	}
	r.checkHosts()
	if err := r.errs.Err(); err != nil {
		return nil, err
	}
	switch {
	case !r.Node.Gateway:
		r.Uplinks = nil
	case platform == OpenWrt && file.Section("@uplink[0]") == nil:
		r.Uplinks = []Uplink{defaultUplink()}
	}
	return &r.Config, nil
}
