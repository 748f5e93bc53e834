package cli

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func execute(root, stdin string, args ...string) (stdout, stderr string, code int) {
	var out, errs strings.Builder
	code = Main(append([]string{"--root", root}, args...), strings.NewReader(stdin), &out, &errs)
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
		"":              {exitUsage, "no command"},
		"neighbours":    {exitUsage, `did you mean "neighbors"`},
		"status --jsn":  {exitUsage, "jsn"},
		"status extra":  {exitUsage, "takes no argument"},
		"join":          {exitUsage, "join INVITE"},
		"join nonsense": {exitFailure, "invite"},
		"invite":        {exitFailure, "in no mesh"},
		"routes --json": {exitFailure, "not running"},
		"check":         {exitFailure, `meshcluster:2: unknown backbone option "devise" (did you mean "device"?)`},
		"create":        {exitFailure, "devise"},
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
