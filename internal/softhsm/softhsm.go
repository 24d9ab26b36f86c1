// Package softhsm sets up SoftHSM2 tokens in a folder of their own, for trials
// and rehearsals. Call Open, then Use, then InitToken.
package softhsm

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strings"

	"github.com/warrant-ca/wcad/internal/durable"
	"github.com/warrant-ca/wcad/internal/softhsm/tokendir"
)

// moduleVariable names SoftHSM2's module where FindModule would not look.
const moduleVariable = "WCAD_SOFTHSM_MODULE"

// FindModule returns the path of SoftHSM2's PKCS#11 module.
func FindModule() (string, error) {
	if path := os.Getenv(moduleVariable); path != "" {
		if _, err := os.Stat(path); err != nil {
			return "", fmt.Errorf("%s: %w", moduleVariable, err)
		}
		return filepath.Abs(path)
	}
	machine := map[string]string{"amd64": "x86_64", "arm64": "aarch64"}[runtime.GOARCH]
	for _, pattern := range []string{
		"/usr/lib/softhsm",                          // Debian, Alpine, Arch
		"/usr/lib/" + machine + "*-linux-*/softhsm", // Debian multiarch
		"/usr/lib64/pkcs11",                         // Fedora
		"/usr/lib64/softhsm",                        // openSUSE
		"/opt/homebrew/lib/softhsm",                 // Homebrew on Apple silicon
		"/usr/local/lib/softhsm",                    // Homebrew on Intel, or built from source
		"/home/linuxbrew/.linuxbrew/lib/softhsm",    // Homebrew on Linux
	} {
		if paths, _ := filepath.Glob(pattern + "/libsofthsm2.so"); len(paths) > 0 {
			return paths[0], nil
		}
	}
	return "", errors.New("SoftHSM2 is not installed; run `sudo apt-get install softhsm2`, `sudo dnf install softhsm` or " +
		"`brew install softhsm`, or set " + moduleVariable + " to the path of libsofthsm2.so")
}

// A Dir is a token directory with its configuration. Its paths are absolute.
type Dir struct {
	Module string // SoftHSM2's PKCS#11 module
	Conf   string // softhsm2.conf
	Tokens string // the token directory
}

// Open makes or reuses folder/tokens and folder/softhsm2.conf. The
// configuration is written anew if the folder has moved.
func Open(folder string) (*Dir, error) {
	module, err := FindModule()
	if err != nil {
		return nil, err
	}
	if folder, err = filepath.Abs(folder); err != nil {
		return nil, err
	}
	d := &Dir{Module: module, Conf: filepath.Join(folder, "softhsm2.conf"), Tokens: filepath.Join(folder, "tokens")}
	// SoftHSM2 cuts a line short at any of these, and would use another directory.
	if strings.ContainsAny(folder, "#=\r\n") || len(d.Tokens) > 900 {
		return nil, fmt.Errorf("SoftHSM2 cannot keep tokens in %q; choose a path under 900 bytes with no #, = or line break", folder)
	}
	if err := os.MkdirAll(d.Tokens, 0o700); err != nil {
		return nil, err
	}
	conf := "directories.tokendir = " + d.Tokens + "\nobjectstore.backend = file\nlog.level = ERROR\n"
	if old, err := os.ReadFile(d.Conf); err == nil && string(old) == conf {
		return d, nil
	}
	if err := durable.Replace(d.Conf, []byte(conf), 0o600); err != nil {
		return nil, err
	}
	return d, nil
}

// Env returns the NAME=value setting that points a process at d.
func (d *Dir) Env() string { return tokendir.ConfVariable + "=" + d.Conf }

// Use points this process and its children at d until restore is called.
// SoftHSM2 reads the setting each time it is initialised, so a process has one
// directory at a time: close every keystore on SoftHSM2 before Use or restore.
func (d *Dir) Use() (restore func(), err error) {
	previous, wasSet := os.LookupEnv(tokendir.ConfVariable)
	if err := os.Setenv(tokendir.ConfVariable, d.Conf); err != nil {
		return nil, err
	}
	return func() {
		// Neither can fail: the name is valid and the value was there before.
		if wasSet {
			_ = os.Setenv(tokendir.ConfVariable, previous)
		} else {
			_ = os.Unsetenv(tokendir.ConfVariable)
		}
	}, nil
}

// Sync flushes d's tokens to disk, which SoftHSM2 never does.
func (d *Dir) Sync() error { return tokendir.Sync(d.Tokens) }
