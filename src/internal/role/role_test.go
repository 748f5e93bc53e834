package role

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"meshcluster/internal/config"
)

func TestRolesFollowTheLinks(t *testing.T) {
	const openwrt, transit = "etc/openwrt_release ", "usr/sbin/meshcluster-router usr/sbin/meshcluster-bootstrap "
	for files, want := range map[string]struct{ refusal, warning string }{
		"": {},
		openwrt + transit + "usr/sbin/meshcluster-access usr/sbin/meshcluster-relay": {},
		openwrt + transit + "usr/sbin/meshcluster-access":                            {"", "opkg install meshcluster-relay'"},
		openwrt + transit + "lib/apk/db/installed":                                   {"", "apk add meshcluster-access meshcluster-relay'"},
		openwrt + "usr/sbin/meshcluster-router":                                      {"opkg install meshcluster-bootstrap'", "ignored"},
	} {
		root := t.TempDir()
		for _, file := range strings.Fields(files) {
			path := filepath.Join(root, file)
			if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.Symlink("/dangling", path)); err != nil {
				t.Fatal(err)
			}
		}
		roles, c := Installed(root), config.Config{Access: []config.Access{{Device: "br0"}}}
		if err := roles.Runnable(); (err == nil) != (want.refusal == "") || err != nil && !strings.Contains(err.Error(), want.refusal) {
			t.Errorf("%s: Runnable gives %v", files, err)
		}
		warning := strings.Join(roles.Trim(&c), "")
		if kept := want.warning == ""; kept != (c.Access != nil) || kept != (warning == "") || !strings.Contains(warning, want.warning) {
			t.Errorf("%s: Trim leaves %v and says %q", files, c.Access, warning)
		}
		if warnings := roles.Trim(&config.Config{}); warnings != nil {
			t.Errorf("%s: a transit node is told %q", files, warnings)
		}
	}
}
