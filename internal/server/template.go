package server

import (
	"bytes"
	_ "embed"
	"fmt"
	"path/filepath"
	"text/template"

	"github.com/warrant-ca/wcad/internal/wcaname"
)

//go:embed wcad.yaml.tmpl
var configTemplate string

// A Site is what differs between new daemons. Any field may be empty.
type Site struct {
	Keystore       string
	PublicURL, URL string
	DataDir        string // for the database and the log's mirror
}

// ConfigFile returns a commented configuration. It leaves out a required setting
// that the site lacks, so that no daemon starts on an example's value.
func (s Site) ConfigFile() ([]byte, error) {
	if _, err := wcaname.ParsePublicURL(s.PublicURL); s.PublicURL != "" && err != nil {
		return nil, fmt.Errorf("the public URL is %w", err)
	}
	if err := checkAPIURL(s.URL); err != nil {
		return nil, err
	}
	var text bytes.Buffer
	err := template.Must(template.New("").Parse(configTemplate)).Execute(&text, Config{
		Keystore: s.Keystore, PublicURL: s.PublicURL, URL: s.URL,
		Database: filepath.Join(s.DataDir, "registry.db"), LogMirror: filepath.Join(s.DataDir, "log-mirror"),
	})
	return text.Bytes(), err
}
