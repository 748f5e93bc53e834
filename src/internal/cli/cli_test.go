package cli

import (
	"context"
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"meshcluster/internal/control"
	"meshcluster/internal/setup"
)

func execute(root, stdin string, args ...string) (stdout, stderr string, code int) {
	var out, errs strings.Builder
	code = Main(append([]string{"meshcluster", "--root", root}, args...), strings.NewReader(stdin), &out, &errs)
	return out.String(), errs.String(), code
}

func rootWith(t *testing.T, config string) string {
	t.Helper()
	root := t.TempDir()
	if err := os.MkdirAll(filepath.Join(root, "etc/config"), 0o755); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(filepath.Join(root, "etc/config/meshcluster"), []byte(config), 0o644); err != nil {
		t.Fatal(err)
	}
	return root
}

func TestEveryCommandHasHelp(t *testing.T) {
	overview, _, _ := execute(t.TempDir(), "", "--help")
	for _, cmd := range commands {
		help, _, code := execute(t.TempDir(), "", cmd.name, "--help")
		if code != 0 || cmd.details == "" || !strings.Contains(help, cmd.details) || !strings.Contains(overview, cmd.summary) {
			t.Errorf("%s: exit %d\n%s", cmd.name, code, help)
		}
	}
}

func TestFailuresSayWhy(t *testing.T) {
	root := rootWith(t, "config backbone\n\toption devise 'mesh0'\n")
	for line, c := range map[string]struct {
		code int
		says string
	}{
		"":               {exitUsage, "no command"},
		"neighbours":     {exitUsage, `did you mean "neighbors"`},
		"status --jsn":   {exitUsage, "jsn"},
		"create --force": {exitUsage, "has no --force"},
		"status extra":   {exitUsage, "takes no argument"},
		"join":           {exitUsage, "join INVITE"},
		"join nonsense":  {exitFailure, "invite"},
		"invite":         {exitFailure, "in no mesh"},
		"routes --json":  {exitFailure, "not running"},
		"check":          {exitFailure, `meshcluster:2: unknown backbone option "devise" (did you mean "device"?)`},
		"create":         {exitFailure, "devise"},
	} {
		stdout, stderr, code := execute(root, "", strings.Fields(line)...)
		if code != c.code || !strings.Contains(stderr, c.says) || stdout != "" {
			t.Errorf("%q: exit %d, stdout %q, stderr %q", line, code, stdout, stderr)
		}
	}
}

func TestPastedInviteJoins(t *testing.T) {
	manager := rootWith(t, "config mesh 'mesh'\n\toption name 'village'\n")
	if out, errs, code := execute(manager, "", "create"); code != 0 || !strings.Contains(out, "village") {
		t.Fatalf("create: exit %d: %s%s", code, out, errs)
	}
	line, _, _ := execute(manager, "", "invite")
	if strings.Count(line, "\n") != 1 {
		t.Fatalf("the invite is not one line: %q", line)
	}
	for _, words := range [][]string{{line}, {` "` + line + `" `}, {line[:20], line[20:]}, {"-"}} {
		if _, errs, code := execute(t.TempDir(), line, append([]string{"join"}, words...)...); code != 0 {
			t.Errorf("join %q: %s", words, errs)
		}
	}
}

func TestRolesLinkShowsItsView(t *testing.T) {
	root := setup.Root(t.TempDir())
	lock, err := control.Lock(root.RunDir())
	if err != nil {
		t.Fatal(err)
	}
	defer lock.Close()
	l, err := control.Listen(root.RunDir())
	if err != nil {
		t.Fatal(err)
	}
	go control.Serve(t.Context(), l, func(_ context.Context, method string, _ json.RawMessage) (any, error) { return method, nil })

	for line, want := range map[string]string{
		"/usr/sbin/meshcluster-router": "neighbors", "meshcluster-access": "clients", "meshcluster-relay": "clients",
		"meshcluster-bootstrap": "status", "meshcluster-relay routes": "routes",
	} {
		var out strings.Builder
		code := Main(append(strings.Fields(line), "--json", "--root", string(root)), nil, &out, &out)
		if code != 0 || !strings.Contains(out.String(), want) {
			t.Errorf("%s: exit %d: %s", line, code, &out)
		}
	}
}

func TestRunNamesTheMissingPackages(t *testing.T) {
	root := rootWith(t, "faulty, so that no daemon can start")
	if err := os.WriteFile(filepath.Join(root, "etc/openwrt_release"), nil, 0o644); err != nil {
		t.Fatal(err)
	}
	if _, errs, code := execute(root, "", "run"); code != exitFailure || !strings.Contains(errs, "opkg install meshcluster-router meshcluster-bootstrap") {
		t.Errorf("exit %d: %s", code, errs)
	}
}
