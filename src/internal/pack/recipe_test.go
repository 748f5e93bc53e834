package pack

import (
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"meshcluster/internal/version"
)

func TestTheSDKsRecipeMakesTheSamePackages(t *testing.T) {
	sdk, err := filepath.Abs("testdata/sdk")
	check(t, err)
	out, built := t.TempDir(), t.TempDir()
	check(t, os.WriteFile(filepath.Join(built, "meshcluster"), program, 0o600))
	recipe := exec.Command("make", "-C", filepath.Join(checkout, recipeDir), "TOPDIR="+sdk, "OUT="+out, "PKG_BUILD_DIR="+built)
	if output, err := recipe.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	if made, _ := os.ReadDir(out); len(made) != len(Packages) {
		t.Errorf("the recipe makes %v", made)
	}

	for _, p := range Packages {
		c, err := p.gather(checkout, program)
		check(t, err)
		var depends []string
		for _, name := range p.Depends {
			depends = append(depends, "+"+name)
		}
		want := map[string]string{
			"TITLE": p.Title, "SECTION": p.Section, "DEPENDS": strings.Join(depends, " "), "PKGARCH": "",
			"PKG_VERSION": version.Number, "PKG_LICENSE": license, "PKG_MAINTAINER": maintainer,
			"conffiles": string(pathList(c.configs())),
			"postinst":  c.hooks["postinst"], "prerm": c.hooks["prerm"], "postrm": c.hooks["postrm"],
		}
		if p.portable {
			want["PKGARCH"] = "all"
		}
		for field, value := range want {
			got, err := os.ReadFile(filepath.Join(out, p.Name, field))
			check(t, err)
			if strings.TrimSpace(string(got)) != strings.TrimSpace(value) {
				t.Errorf("%s: the recipe's %s is %q, and ours %q", p.Name, field, got, value)
			}
		}
		expectFiles(t, filesIn(t, filepath.Join(out, p.Name, "root")), c.files)
	}
}

func TestTheSDKsRecipeCompilesAsWeDo(t *testing.T) {
	recipe, err := os.ReadFile(filepath.Join(checkout, recipeDir, "Makefile"))
	check(t, err)
	for _, flag := range buildFlags {
		if !strings.Contains(strings.ReplaceAll(string(recipe), "'", ""), flag) {
			t.Errorf("the recipe lacks %s", flag)
		}
	}
}

// filesIn lists all but the folders, with their true modes.
func filesIn(t *testing.T, dir string) (files []file) {
	t.Helper()
	tree := os.DirFS(dir)
	check(t, fs.WalkDir(tree, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		info, err := entry.Info()
		check(t, err)
		target, _ := fs.ReadLink(tree, name) // empty for a regular file
		f := file{name, info.Mode(), []byte(target)}
		if info.Mode().IsRegular() {
			f.data, err = fs.ReadFile(tree, name)
		}
		files = append(files, f)
		return err
	}))
	return files
}

func expectFiles(t *testing.T, got, want []file) {
	t.Helper()
	if got, want := describe(got), describe(want); !slices.Equal(got, want) {
		t.Errorf("the files are\n%s\nwant\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
}
