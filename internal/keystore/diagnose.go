package keystore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/miekg/pkcs11"
)

// A Step is one finding of Diagnose.
type Step struct {
	Name   string // what was checked, such as "module" or "login"
	Detail string // what was found, if Err is nil
	Err    error
	Mend   string // what to do about Err
}

// Diagnose checks what u depends on, in order, up to the first failure. For a
// URI that names a key it goes on to open that key. It changes nothing, and
// offers a PIN at most once.
func Diagnose(ctx context.Context, u URI, opts Options) []Step {
	d := &diagnosis{uri: u, opts: opts.withDefaults()}
	switch u.kind {
	case PKCS11:
		d.token(ctx)
	case Vault:
		d.vault(ctx)
	default:
		d.file()
	}
	return d.steps
}

type diagnosis struct {
	uri   URI
	opts  Options
	steps []Step
}

// step runs check, unless an earlier one has failed, and reports whether it passed.
func (d *diagnosis) step(name, mend string, check func() (detail string, err error)) bool {
	if n := len(d.steps); n > 0 && d.steps[n-1].Err != nil {
		return false
	}
	detail, err := check()
	if err != nil {
		d.steps = append(d.steps, Step{Name: name, Err: err, Mend: mend})
	} else {
		d.steps = append(d.steps, Step{Name: name, Detail: detail})
	}
	return err == nil
}

func (d *diagnosis) file() {
	d.step("key", "make one with `wcad source keygen`", func() (string, error) {
		_, err := readKeyFile(d.uri.path)
		return d.uri.path, err
	})
	d.step("permissions", "run `chmod 600` on the file", func() (string, error) {
		info, err := os.Stat(d.uri.path)
		if err == nil && info.Mode().Perm()&0o007 != 0 {
			err = fmt.Errorf("%s is open to every user (mode %04o)", d.uri.path, info.Mode().Perm())
		}
		return "closed to other users", err
	})
}

func (d *diagnosis) token(ctx context.Context) {
	var m *module
	inModule := func(f func() error) error {
		return m.locked(ctx, exclusive, d.opts.Timeout, func() error { return m.initialised(f) })
	}
	d.step("module", "install the vendor's PKCS#11 library, and let this user read it and its configuration", func() (detail string, err error) {
		if m, err = loadModule(d.uri.ModulePath()); err != nil {
			return "", err
		}
		err = inModule(func() error {
			info, err := m.lib.GetInfo()
			detail = fmt.Sprintf("%s %d.%d at %s", info.ManufacturerID, info.LibraryVersion.Major, info.LibraryVersion.Minor, m.path)
			return err
		})
		return detail, err
	})

	var token Token
	d.step("token", "see which tokens this user can reach with `pkcs11-tool --module MODULE --list-token-slots`", func() (string, error) {
		err := inModule(func() (err error) {
			token, err = findToken(m.lib, d.uri)
			return err
		})
		return describeTokens([]Token{token}), err
	})
	d.step("mechanisms", "enable ECDSA on P-256 in the token's policy, or use another token", func() (string, error) {
		return "generates and signs with P-256", inModule(func() error { return checkMechanisms(m.lib, d.uri) })
	})
	d.step("PIN tries", "log in once with the right PIN using the vendor's tool, or have the security officer reset the PIN", func() (string, error) {
		switch {
		case token.Flags&pkcs11.CKF_USER_PIN_LOCKED != 0:
			return "", errors.New("the PIN is locked")
		case token.Flags&pkcs11.CKF_USER_PIN_FINAL_TRY != 0:
			return "", errors.New("one more wrong PIN would lock the token, so none was tried")
		case token.Flags&pkcs11.CKF_USER_PIN_COUNT_LOW != 0:
			return "not locked, but a wrong PIN was tried since the last login", nil
		}
		return "not locked", nil
	})

	var store *tokenStore
	if !d.step("PIN", "put the token's user PIN in pin-source; real tokens lock after a few wrong tries", func() (_ string, err error) {
		store, err = openToken(ctx, d.uri, d.opts)
		return "accepted", err
	}) {
		return
	}
	defer store.Close()
	if name := (keyName{d.uri.Object(), d.uri.attrs["id"]}); name != (keyName{}) {
		d.step("key", "list the token's keys with `pkcs11-tool --module MODULE --login --list-objects`", func() (string, error) {
			_, err := store.signer(ctx, name, nil)
			return "found key " + name.String(), err
		})
	}
}

func checkMechanisms(lib *pkcs11.Ctx, u URI) error {
	token, err := findToken(lib, u)
	if err != nil {
		return err
	}
	offered, err := lib.GetMechanismList(token.Slot)
	if err != nil {
		return fmt.Errorf("listing mechanisms: %w", err)
	}
	for _, needed := range []struct {
		name      string
		mechanism uint
	}{{"CKM_ECDSA", pkcs11.CKM_ECDSA}, {"CKM_EC_KEY_PAIR_GEN", pkcs11.CKM_EC_KEY_PAIR_GEN}} {
		if !slices.ContainsFunc(offered, func(m *pkcs11.Mechanism) bool { return m.Mechanism == needed.mechanism }) {
			return fmt.Errorf("token %q lacks %s", token.Label, needed.name)
		}
	}
	return nil
}

func (d *diagnosis) vault(ctx context.Context) {
	var status struct {
		Sealed  *bool  `json:"sealed"`
		Version string `json:"version"`
	}
	d.step("server", "check the address and CA file, and that `vault status` works from this machine", func() (string, error) {
		conn, err := newVaultConn(d.uri, d.opts)
		if err != nil {
			return "", err
		}
		defer conn.close()
		conn.ClearNamespace() // the seal is the whole server's
		if err = conn.send(ctx, "", vaultRequest{path: "sys/seal-status"}, &status); err == nil && status.Sealed == nil {
			err = fmt.Errorf("%s is not a Vault server", conn.Address())
		}
		return fmt.Sprintf("version %s at %s", cmp.Or(status.Version, "unknown"), conn.Address()), err
	})
	d.step("seal", "have its key holders run `vault operator unseal`", func() (string, error) {
		if *status.Sealed {
			return "", unavailable(errors.New("the server is sealed"))
		}
		return "unsealed", nil
	})

	var client *vaultClient
	if !d.step("login", "supply a current token, or an AppRole's role ID and secret ID, for this namespace", func() (_ string, err error) {
		if client, err = dialVault(ctx, d.uri, d.opts); err != nil {
			return "", err
		}
		return client.describeLogin(), nil
	}) {
		return
	}
	defer client.Close()

	var mount vaultMount
	var name string
	d.step("mount", "enable the engine, as with `vault secrets enable transit`, and grant this login's policy access to it", func() (_ string, err error) {
		mount, name, err = client.mountOf(ctx, d.uri.path)
		if err == nil && d.uri.field == "" && mount.Type != "transit" {
			err = fmt.Errorf("%s is a %s engine, not transit", mount.Path, mount.Type)
		}
		return mount.Type + " at " + mount.Path, err
	})
	switch {
	case d.uri.field != "":
		d.step("secret", "store it with `vault kv put PATH FIELD=-`", func() (string, error) {
			_, err := client.readField(ctx, d.uri)
			return "readable", err
		})
	case name != "":
		d.step("key", "see the key with `vault read MOUNT/keys/NAME`, or make it with `wcad source keygen`", func() (string, error) {
			store := &transitStore{client, strings.TrimSuffix(mount.Path, "/"), d.uri.version()}
			signer, err := store.signer(ctx, name, nil)
			if err != nil {
				return "", err
			}
			return fmt.Sprintf("%s, version %d", signer.key.Type, signer.version), nil
		})
	}
}

func (c *vaultClient) describeLogin() string {
	switch l := c.lease.Load(); {
	case c.login.appRole:
		return "AppRole"
	case l.expires.IsZero():
		return "a token that never expires"
	case l.renewable:
		return fmt.Sprintf("a renewable token with %s left", l.period)
	default:
		return fmt.Sprintf("a token that cannot be renewed, with %s left", l.period)
	}
}
