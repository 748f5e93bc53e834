package openwrt

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"slices"

	"meshcluster/internal/uci"
)

// A service is a file in /etc/config and the init script that reads it.
type service struct{ file, script string }

// The firewall comes first, so that a new bridge is never outside its zone.
var services = []service{{"firewall", "firewall"}, {"dhcp", "dnsmasq"}, {"network", "network"}}

// set makes wanted our only sections in the service's file. It edits the file
// itself, because "uci commit" would drop the operator's comments and commit
// their staged changes.
func (s service) set(root string, wanted []section) (edited bool, err error) {
	// The mark outlives a daemon that ends between the edit and the reload.
	due := under(root, "var/lock/meshcluster.reload-"+s.file)
	f, err := edit(root, s.file, wanted)
	if f != nil {
		if err = os.WriteFile(due, nil, 0o600); err == nil {
			err = f.Save(configFile(root, s.file), 0o644)
		}
	}
	if err != nil || !exists(due) {
		return false, err
	}
	if err := withoutStaged(root, s.file, func() error { return s.reload(root) }); err != nil {
		return f != nil, err
	}
	return f != nil, os.Remove(due)
}

// edit returns nil if the file is right as it is, or is not there because its
// service is not installed.
func edit(root, name string, wanted []section) (*uci.File, error) {
	path := configFile(root, name)
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) || err == nil && wanted == nil && !bytes.Contains(text, []byte(ownName)) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	f, err := uci.Parse(path, text)
	if err != nil {
		return nil, err
	}
	before := f.Bytes()
	for _, old := range slices.Clone(f.Sections) {
		if ours(old.Name) && !slices.ContainsFunc(wanted, func(s section) bool { return s.name == old.Name }) {
			err = errors.Join(err, f.Delete(old.Name))
		}
	}
	for _, s := range wanted {
		if !s.is(f.Section(s.name)) { // Put parses the whole file
			err = errors.Join(err, f.Put(s.typ, s.name, s.options...))
		}
	}
	if err != nil || bytes.Equal(before, f.Bytes()) {
		return nil, err
	}
	return f, nil
}

// reload leaves a service stopped if the operator has stopped it.
func (s service) reload(root string) error {
	script := "etc/init.d/" + s.script
	if s.file == "firewall" {
		// It has no process, and refuses to reload when it is stopped.
		if _, err := run(root, script, "reload"); err != nil && firewallStarted(root) {
			return err
		}
	} else if _, stopped := run(root, script, "running"); stopped == nil {
		_, err := run(root, script, "reload")
		return err
	}
	return nil
}

func firewallStarted(root string) bool { return exists(under(root, "var/run/fw4.state")) }

// withoutStaged hides what "uci set" has staged and nobody has committed, which
// a reload would otherwise put into effect.
func withoutStaged(root, file string, reload func() error) error {
	staged, hidden := under(root, "tmp/.uci/"+file), under(root, "tmp/.uci/."+file+".meshcluster")
	if !exists(hidden) && exists(staged) {
		if err := os.Rename(staged, hidden); err != nil {
			return err
		}
	}
	err := reload()
	if !exists(hidden) {
		return err
	}
	if newer, _ := os.ReadFile(staged); len(newer) > 0 {
		older, readErr := os.ReadFile(hidden)
		err = errors.Join(err, readErr, os.WriteFile(hidden, append(older, newer...), 0o600))
	}
	return errors.Join(err, os.Rename(hidden, staged))
}
