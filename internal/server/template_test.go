package server

import (
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"

	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
)

func TestANewConfigurationLoadsAsTheSiteSaid(t *testing.T) {
	site := Site{
		Keystore:  "pkcs11:token=ca?module-path=/lib/p11.so&pin-source=file:/etc/pin",
		PublicURL: "http://ca.example", URL: "https://ca.example:8443", DataDir: `/srv/a "b": #é\`,
	}
	c := Must(LoadConfig(writeConfig(t, string(Must(site.ConfigFile()))), nil))
	if got := (Site{c.Keystore, c.PublicURL, c.URL, filepath.Dir(c.Database)}); got != site || filepath.Dir(c.LogMirror) != site.DataDir {
		t.Errorf("%+v", c)
	}
}

func TestNoDaemonStartsOnAnExamplesValue(t *testing.T) {
	for want, site := range map[string]Site{"keystore is not set": {PublicURL: "http://ca.example"}, "public_url is not set": {Keystore: "vault:transit"}} {
		if _, err := LoadConfig(writeConfig(t, string(Must(site.ConfigFile()))), nil); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestANewConfigurationShowsEveryKeyWithItsDefault(t *testing.T) {
	text := regexp.MustCompile(`(?m)^#([a-z0-9_]+:| +- |   +)`).ReplaceAllString(string(Must(Site{}.ConfigFile())), "$1")
	for _, key := range configKeys() {
		if !strings.Contains(text, "\n"+key+":") {
			t.Errorf("wcad.yaml.tmpl lacks %s", key)
		}
	}
	shown := Must(LoadConfig(writeConfig(t, text), nil))
	want := defaults()
	// Package ca documents these.
	want.Sessions, want.MaxPending, want.CRLValidity, want.OCSPValidity, want.HTTPMaxAge = 16, 1000, 24*time.Hour, time.Hour, time.Minute
	for field, value := range reflect.ValueOf(want).Fields() {
		if got := reflect.ValueOf(shown).FieldByIndex(field.Index); !value.IsZero() && !got.Equal(value) {
			t.Errorf("%s is shown as %v, but its default is %v", field.Name, got, value)
		}
	}
}
