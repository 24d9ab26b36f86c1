package server

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"

	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
)

const minimal = `root: root.json
database: registry.db
log_mirror: mirror
keystore: pkcs11:token=ca?module-path=/lib/p11.so&pin-source=pin
public_url: http://ca.example
`

func writeConfig(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "wcad.yaml")
	Check(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func TestFlagsComeBeforeVariablesAndVariablesBeforeTheFile(t *testing.T) {
	path := writeConfig(t, minimal+"listen: file:1\npublic_listen: file:2\nmetrics_listen: file:3\ncrl_validity: 36h\ntls_names: [a, b]\n")
	t.Setenv("WCAD_LISTEN", "variable:1")
	t.Setenv("WCAD_PUBLIC_LISTEN", "variable:2")
	t.Setenv("WCAD_APPROVALS", "3")
	t.Setenv("WCAD_TLS_NAMES", "c")
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	flags.String("listen", "", "")
	flags.String("public-listen", "", "")
	Check(t, flags.Parse([]string{"--listen", "flag:1"}))

	c, err := LoadConfig(path, flags)
	Check(t, err)
	if c.Listen != "flag:1" || c.PublicListen != "variable:2" || c.MetricsListen != "file:3" || c.Approvals != 3 ||
		c.CRLValidity != 36*time.Hour || strings.Join(c.TLSNames, "") != "c" {
		t.Errorf("%+v", c)
	}
	if dir := filepath.Dir(path); c.Root[0] != filepath.Join(dir, "root.json") || !strings.Contains(c.Keystore, filepath.Join(dir, "pin")) {
		t.Errorf("paths are not taken from the file's folder: %+v", c)
	}
}

func TestListenersDefaultToLoopback(t *testing.T) {
	c := Must(LoadConfig(writeConfig(t, minimal), nil))
	if !strings.HasPrefix(c.Listen, "127.0.0.1:") || !strings.HasPrefix(c.PublicListen, "127.0.0.1:") || c.MetricsListen != "" {
		t.Errorf("%+v", c)
	}
}

func TestAMistakeInTheFileIsNamedAndNoSecretIsQuoted(t *testing.T) {
	for text, want := range map[string]string{
		minimal + "aprovals: 2":                                    `unknown key "aprovals"`,
		minimal + "aprovals:":                                      `unknown key "aprovals"`,
		minimal + "hsm:\n  pin: hunter2":                           `unknown key "hsm.pin"`,
		minimal + "scitt_issuers: [{iss: a, kee: b}]":              "kee",
		minimal + "approvals: two":                                 "approvals",
		minimal + "approvals: 0":                                   "approvals",
		minimal + "approvals: 1.5":                                 "approvals",
		minimal + "approvals: 1\napprovals: 2":                     "line 7",
		minimal + "crl_validity: 24":                               "crl_validity",
		minimal + "validity_days: 366":                             "validity_days",
		minimal + "log_level: loud":                                "log_level",
		minimal + "tls_key: k":                                     "go together",
		minimal + "\tlisten: x":                                    "line",
		strings.Replace(minimal, "log_mirror", "#", 1):             "log_mirror is not set",
		strings.Replace(minimal, "source=pin", "value=hunter2", 1): "pin-value",
	} {
		_, err := LoadConfig(writeConfig(t, text), nil)
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q: got %v, want %q", strings.TrimPrefix(text, minimal), err, want)
		}
	}
}
