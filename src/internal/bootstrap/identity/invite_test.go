package identity

import (
	"math/rand/v2"
	"strings"
	"testing"

	"meshcluster/internal/mesh"
)

func found(t testing.TB, seed byte) State {
	t.Helper()
	s, err := Found(rand.NewChaCha8([32]byte{seed}), "roof", mesh.DefaultSettings())
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func wantError(t *testing.T, err error, cause string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), cause) {
		t.Fatalf("got error %v, want one that says %q", err, cause)
	}
}

func TestInviteSurvivesPasting(t *testing.T) {
	want := found(t, 1).Manager.Invite()
	s := want.String()
	for _, pasted := range []string{
		s, "  " + s + "\r\n", "'" + s + "'", `"` + s + `"`, "“" + s + "”", "‘" + s + "’", "„" + s + "“", "«\u00a0" + s + "\u00a0»",
		"`" + s + "`", "<" + s + ">", "\ufeff" + s + "\u200b", s[:30] + "\n> " + s[30:], s[:30] + " \\\n\t" + s[30:],
		strings.ToUpper(s), strings.Replace(s, "-", "–", 1),
	} {
		if got, err := ParseInvite(pasted); err != nil || got != want {
			t.Errorf("ParseInvite(%q) = %v, %v", pasted, got, err)
		}
	}
}

func TestInviteErrorsNameTheCause(t *testing.T) {
	s := found(t, 1).Manager.Invite().String()
	for n := 1; n < len(s); n++ {
		_, err := ParseInvite(s[:n])
		wantError(t, err, "cut off")
		_, err = ParseInvite(s[n:])
		wantError(t, err, "cut off")
	}
	for i := range s {
		for _, c := range "abcdefghijklmnopqrstuvwxyz01234567" {
			if typo := s[:i] + string(c) + s[i+1:]; typo != s {
				if _, err := ParseInvite(typo); err == nil {
					t.Fatalf("accepted the typo %s", typo)
				}
			}
		}
	}
	for text, cause := range map[string]string{"''": "empty", s + "a": "extra character", "mc2-" + s[4:]: "later release", "hello": "not an invite"} {
		_, err := ParseInvite(text)
		wantError(t, err, cause)
	}
}

func TestInviteSkipsUnknownExtensions(t *testing.T) {
	want := found(t, 1).Manager.Invite()
	want.RadioKey = [16]byte{1, 2, 3}
	b, err := unsealInvite(want.String())
	if err != nil {
		t.Fatal(err)
	}
	if got, err := ParseInvite(sealInvite(append(b, 200, 3, 'n', 'e', 'w'))); err != nil || got != want {
		t.Fatalf("got %v, %v", got, err)
	}
}

func FuzzParseInvite(f *testing.F) {
	f.Add(found(f, 1).Manager.Invite().String(), []byte{radioKeyType, 16})
	f.Fuzz(func(t *testing.T, text string, extensions []byte) {
		for _, text := range []string{text, sealInvite(append(make([]byte, inviteFixed), extensions...))} {
			if i, err := ParseInvite(text); err == nil {
				if again, err := ParseInvite(i.String()); err != nil || again != i {
					t.Fatalf("%q came back as %v, %v", text, again, err)
				}
			}
		}
	})
}
