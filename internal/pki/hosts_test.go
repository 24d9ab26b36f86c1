package pki_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/warrant-ca/wcad/internal/pki"
)

func TestHostsHaveOneSpelling(t *testing.T) {
	got, err := pki.ParseHosts([]string{" WWW.Example.ORG. ", "bücher.example", "localhost", "::ffff:192.0.2.1", "2001:DB8:0::1", "www.example.org"})
	want := []string{"192.0.2.1", "2001:db8::1", "localhost", "www.example.org", "xn--bcher-kva.example"}
	if err != nil || !slices.Equal(got, want) {
		t.Errorf("got %q, %v; want %q", got, err, want)
	}
}

func TestWhatIsNotOneHostIsRefused(t *testing.T) {
	for _, name := range []string{
		"", "*.example.org", "https://example.org", "example.org:443", "example.org/x", "a b.example", "a..example", "-a.example",
		"a_b.example", "127.1", "0x7f.0x1", strings.Repeat("a", 64) + ".example", strings.Repeat("a.", 127) + "a",
		"0.0.0.0", "::", "169.254.0.7", "::ffff:169.254.0.7", "fe80::1", "::1%lo", "224.0.0.1", "255.255.255.255",
	} {
		if got, err := pki.ParseHosts([]string{name}); err == nil {
			t.Errorf("%q was read as %q", name, got)
		}
	}
	if _, err := pki.ParseHosts(slices.Repeat([]string{"localhost"}, pki.MaxHosts+1)); err == nil {
		t.Error("too many hosts were taken")
	}
}
