// Package tokendir flushes SoftHSM2's token files to disk, which SoftHSM2
// itself never does: without it, a power cut can lose a key that is in use.
package tokendir

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/warrant-ca/wcad/internal/durable"
	"github.com/warrant-ca/wcad/internal/textfile"
)

// ConfVariable names the configuration file that SoftHSM2 reads whenever it is initialised.
const ConfVariable = "SOFTHSM2_CONF"

// Model is how a SoftHSM2 token names its model.
const Model = "SoftHSM v2"

// activeDir returns the token directory of the configuration that SoftHSM2 would read now.
func activeDir() (string, error) {
	conf, err := activeConf()
	if err != nil {
		return "", err
	}
	text, err := textfile.Read(conf, 64<<10)
	if err != nil {
		return "", fmt.Errorf("reading SoftHSM2's configuration: %w", err)
	}
	var dir string
	for line := range strings.Lines(string(text)) {
		line, _, _ = strings.Cut(line, "#")
		if name, value, _ := strings.Cut(line, "="); strings.TrimSpace(name) == "directories.tokendir" {
			dir = strings.TrimSpace(value)
		}
	}
	if dir == "" {
		return "", fmt.Errorf("%s does not set directories.tokendir; add it", conf)
	}
	return dir, nil
}

// activeConf follows softhsm2.conf(5): the variable, the user's file, then the
// system's, whose place depends on the package.
func activeConf() (string, error) {
	if conf := os.Getenv(ConfVariable); conf != "" {
		return conf, nil
	}
	for _, conf := range []string{
		filepath.Join(cmp.Or(os.Getenv("HOME"), "/"), ".config/softhsm2/softhsm2.conf"),
		"/etc/softhsm/softhsm2.conf",
		"/etc/softhsm2.conf",
		"/opt/homebrew/etc/softhsm/softhsm2.conf",
		"/usr/local/etc/softhsm/softhsm2.conf",
		"/usr/local/etc/softhsm2.conf",
	} {
		if _, err := os.Stat(conf); err == nil {
			return conf, nil
		}
	}
	return "", fmt.Errorf("cannot find SoftHSM2's configuration; set %s", ConfVariable)
}

// Sync flushes dir and everything in it.
func Sync(dir string) error {
	root, err := filepath.EvalSymlinks(dir)
	if err == nil {
		err = filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
			if err == nil {
				err = durable.Sync(path)
			}
			// A shared directory holds other users' tokens, and files come and go.
			if path != root && (errors.Is(err, fs.ErrPermission) || errors.Is(err, fs.ErrNotExist)) {
				return nil
			}
			return err
		})
	}
	if err != nil {
		return fmt.Errorf("flushing SoftHSM2's tokens: %w", err)
	}
	return nil
}

// SyncActive flushes the tokens of the configuration that SoftHSM2 would read now.
func SyncActive() error {
	dir, err := activeDir()
	if err != nil {
		return err
	}
	return Sync(dir)
}
