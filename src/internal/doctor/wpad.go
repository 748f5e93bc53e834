package doctor

import (
	"cmp"
	"os"
	"slices"
	"strings"

	"meshcluster/internal/role"
	"meshcluster/internal/uci"
)

// tlsLibraries end the names of the wpad packages. SAE needs one of them.
var tlsLibraries = []string{"mbedtls", "openssl", "wolfssl"}

func checkWpad(n *node) []Finding {
	severity, what := wpadMatters(n.uciFile("wireless"))
	if !n.openwrt || severity == "" {
		return nil
	}
	installed := n.supplicant()
	if speaksMesh(installed) {
		return nil
	}
	// Keeping the library keeps the change small.
	library := installed[strings.LastIndexByte(installed, '-')+1:]
	if !slices.Contains(tlsLibraries, library) {
		library = tlsLibraries[0]
	}
	remedy := role.InstallCommand(string(n.root), "wpad-mesh-"+library) + " && service wpad restart && wifi"
	if installed != "" {
		remove := "opkg remove "
		if role.UsesAPK(string(n.root)) {
			remove = "apk del "
		}
		remedy = strings.Replace(remedy, " && ", " && "+remove+installed+" && ", 1) // once the feed has answered
	}
	return []Finding{found(severity, remedy, "%s needs a wpad with 802.11s and SAE, and this node has %s", what, cmp.Or(installed, "none"))}
}

func wpadMatters(wireless *uci.File) (severity Severity, what string) {
	for _, s := range wireless.Sections {
		disabled, _ := uci.Bool(s.Get("disabled"))
		// OpenWrt takes any encryption on a mesh to mean SAE.
		if encryption := s.Get("encryption"); s.Type == "wifi-iface" && !disabled && s.Get("mode") == "mesh" && encryption != "" && encryption != "none" {
			return Fault, "the mesh interface " + s.Name
		}
		if s.Type == "wifi-device" {
			severity, what = Warning, "an encrypted backbone over Wi-Fi"
		}
	}
	return severity, what
}

// supplicant is the installed package that holds wpa_supplicant, if any.
func (n *node) supplicant() string {
	opkg, _ := os.ReadFile(n.root.Path("usr/lib/opkg/status"))
	apk, _ := os.ReadFile(n.root.Path("lib/apk/db/installed"))
	for stanza := range strings.SplitSeq(string(opkg)+"\n\n"+string(apk), "\n\n") {
		// opkg remembers a package that was removed, if its settings are left.
		if strings.Contains(stanza, " not-installed") {
			continue
		}
		for line := range strings.Lines(stanza) {
			key, name, _ := strings.Cut(line, ":")
			name = strings.TrimSpace(name)
			if (key == "Package" || key == "P") && (strings.HasPrefix(name, "wpad") || strings.HasPrefix(name, "wpa-supplicant")) {
				return name
			}
		}
	}
	return ""
}

// speaksMesh holds for the mesh variants, and for the full ones with a library.
func speaksMesh(pkg string) bool {
	variant := strings.TrimPrefix(strings.TrimPrefix(pkg, "wpad-"), "wpa-supplicant-")
	return slices.Contains(tlsLibraries, strings.TrimPrefix(variant, "mesh-"))
}
