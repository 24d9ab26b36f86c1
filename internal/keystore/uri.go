package keystore

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net/url"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"unicode"
)

// Kind says where a key is held.
type Kind string

// The kinds of keystore, each named as its URI scheme.
const (
	PKCS11 Kind = "pkcs11"
	Vault  Kind = "vault"
	File   Kind = "file"
)

// A URI names a keystore, or a key or secret in one. It holds no secret.
//
//	pkcs11:token=ca;object=key?module-path=/usr/lib/p11.so&pin-source=/etc/pin
//	vault:transit/key?address=https://vault.example:8200
//	file:/etc/key.pem
type URI struct {
	kind  Kind
	path  string            // of a file, or within Vault
	field string            // of a Vault secret
	attrs map[string]string // decoded; never changed after parsing
}

const maxURILength = 4096

var (
	schemePattern  = regexp.MustCompile(`^[A-Za-z][A-Za-z0-9+.-]+$`)
	versionPattern = regexp.MustCompile(`^[1-9][0-9]{0,8}$`)
	namePattern    = regexp.MustCompile(`^[a-z_-]{1,24}$`)
)

// ParseURI parses a pkcs11: (RFC 7512), vault: or file: URI, or a bare path.
// Its errors quote no value from s, where a secret may have been put by mistake.
func ParseURI(s string) (URI, error) {
	switch {
	case s == "":
		return URI{}, errors.New("no keystore named; give a pkcs11: or vault: URI, or a file's path")
	case strings.Contains(strings.ToLower(s), "pin-value"):
		return URI{}, errors.New("pin-value is refused, as arguments and settings are not secret; put the PIN in a file and name it with pin-source")
	case strings.Contains(s, "-----BEGIN"):
		return URI{}, errors.New("a PEM text was given in place of its name; save it in a file and give the file's path")
	case len(s) > maxURILength:
		return URI{}, fmt.Errorf("the keystore URI is longer than %d bytes", maxURILength)
	case strings.ContainsFunc(s, unicode.IsControl):
		return URI{}, errors.New("the keystore URI holds a control character; write it on one line")
	}
	scheme, rest, found := strings.Cut(s, ":")
	if !found || !schemePattern.MatchString(scheme) {
		return URI{kind: File, path: s}, nil
	}
	var parse func(string) (URI, error)
	kind := Kind(strings.ToLower(scheme))
	switch kind {
	case PKCS11:
		parse = parsePKCS11URI
	case Vault:
		parse = parseVaultURI
	case File:
		parse = parseFileURI
	default:
		return URI{}, errors.New("unknown keystore scheme; use pkcs11:, vault: or file:, or put ./ before a file name that holds a colon")
	}
	u, err := parse(rest)
	if err != nil {
		return URI{}, fmt.Errorf("invalid %s: URI: %w", kind, err)
	}
	return u, nil
}

func parseFileURI(rest string) (URI, error) {
	if after, ok := strings.CutPrefix(rest, "//"); ok {
		if rest = strings.TrimPrefix(after, "localhost"); !strings.HasPrefix(rest, "/") {
			return URI{}, errors.New("it names a host; write file:/absolute/path or file:relative/path")
		}
	}
	path, err := url.PathUnescape(rest)
	if err != nil {
		return URI{}, errors.New("bad percent-encoding; write % as %25")
	}
	if path == "" {
		return URI{}, errors.New("it has no path")
	}
	return URI{kind: File, path: path}, nil
}

// The attributes of RFC 7512 section 2.3 that select a token or key here.
var (
	pkcs11PathAttrs  = []string{"token", "serial", "manufacturer", "model", "object", "id", "type"}
	pkcs11QueryAttrs = []string{"module-path", "pin-source"}
)

func parsePKCS11URI(rest string) (URI, error) {
	u := URI{kind: PKCS11, attrs: map[string]string{}}
	path, query, _ := strings.Cut(rest, "?")
	if err := u.parseAttrs(path, ";", "before the ?", pkcs11PathAttrs); err != nil {
		return URI{}, err
	}
	if err := u.parseAttrs(query, "&", "after the ?", pkcs11QueryAttrs); err != nil {
		return URI{}, err
	}
	switch {
	case u.attrs["token"] == "" && u.attrs["serial"] == "":
		return URI{}, errors.New("it names no token; add token=LABEL or serial=NUMBER")
	case u.attrs["module-path"] == "":
		return URI{}, errors.New("it names no module; add ?module-path=/path/to/module.so, and quote the URI in a shell")
	case u.attrs["type"] != "" && u.attrs["type"] != "private":
		return URI{}, errors.New("type must be private, or left out")
	}
	if ref := u.attrs["pin-source"]; ref != "" {
		if _, err := parseSecretRef(ref); err != nil {
			return URI{}, fmt.Errorf("pin-source: %w", err)
		}
	}
	return u, nil
}

var vaultAttrs = []string{"address", "namespace", "ca-file", "token-file", "role-id", "role-id-file", "secret-id-file", "auth-mount", "version"}

func parseVaultURI(rest string) (URI, error) {
	if strings.HasPrefix(rest, "//") {
		return URI{}, errors.New("it names a host; write vault:MOUNT/KEY?address=https://HOST:8200")
	}
	// The field is read both after the query, as RFC 3986 has it, and before.
	rest, field, _ := strings.Cut(rest, "#")
	path, query, _ := strings.Cut(rest, "?")
	field, lateQuery, _ := strings.Cut(field, "?")

	u := URI{kind: Vault, attrs: map[string]string{}}
	if err := u.parseAttrs(query+"&"+lateQuery, "&", "after the ?", vaultAttrs); err != nil {
		return URI{}, err
	}
	var pathErr, fieldErr error
	u.path, pathErr = url.PathUnescape(strings.Trim(path, "/"))
	u.field, fieldErr = url.PathUnescape(field)
	has := func(name string) bool { return u.attrs[name] != "" }
	switch {
	case pathErr != nil || fieldErr != nil:
		return URI{}, errors.New("bad percent-encoding; write % as %25")
	case strings.ContainsAny(path, ";&"):
		return URI{}, errors.New("settings go after a ?, separated by &")
	case !isVaultPath(u.path):
		return URI{}, errors.New("it needs a plain path, as in vault:transit/KEY or vault:secret/NAME#FIELD")
	case has("auth-mount") && !isVaultPath(u.attrs["auth-mount"]):
		return URI{}, errors.New("auth-mount must be a plain path, such as approle")
	case has("version") && !versionPattern.MatchString(u.attrs["version"]):
		return URI{}, errors.New("version must be a whole number from 1")
	case has("role-id") && has("role-id-file"):
		return URI{}, errors.New("give role-id or role-id-file, not both")
	case has("token-file") && u.namesAppRole():
		return URI{}, errors.New("give token-file or the settings of an AppRole, not both")
	case has("address"):
		if err := checkVaultAddress(u.attrs["address"]); err != nil {
			return URI{}, fmt.Errorf("address %w", err)
		}
	}
	return u, nil
}

func isVaultPath(path string) bool { return path != "." && fs.ValidPath(path) }

func (u URI) namesAppRole() bool {
	return u.attrs["role-id"]+u.attrs["role-id-file"]+u.attrs["secret-id-file"]+u.attrs["auth-mount"] != ""
}

// parseAttrs adds the name=value pairs in list to u.
func (u URI) parseAttrs(list, separator, where string, known []string) error {
	for pair := range strings.SplitSeq(list, separator) {
		if pair == "" {
			continue
		}
		name, escaped, ok := strings.Cut(pair, "=")
		if !ok || !namePattern.MatchString(name) {
			return fmt.Errorf("expected name=value pairs separated by %s %s", separator, where)
		}
		if !slices.Contains(known, name) {
			return fmt.Errorf("%s is not supported %s; use %s", name, where, strings.Join(known, ", "))
		}
		value, err := url.PathUnescape(escaped)
		switch {
		case strings.Contains(escaped, ";"):
			// Otherwise whatever follows, perhaps a secret, would be logged as part of the value.
			return fmt.Errorf("%s holds a semicolon; separate settings after the ? with &, or write it as %%3B", name)
		case err != nil:
			return fmt.Errorf("%s has bad percent-encoding; write %% as %%25", name)
		case value == "":
			return fmt.Errorf("%s is empty", name)
		case u.attrs[name] != "":
			return fmt.Errorf("%s is given twice", name)
		}
		u.attrs[name] = value
	}
	return nil
}

// TokenURI returns the URI of the token with that label. The pinSource, which
// may be empty, is a reference as ReadSecret takes.
func TokenURI(module, label, pinSource string) URI {
	u := URI{kind: PKCS11, attrs: map[string]string{"module-path": module, "token": label}}
	if pinSource != "" {
		u.attrs["pin-source"] = pinSource
	}
	return u
}

// Kind returns the kind of keystore that u names; it is empty for the zero URI.
func (u URI) Kind() Kind { return u.kind }

// ModulePath returns the module of a pkcs11: URI.
func (u URI) ModulePath() string { return u.attrs["module-path"] }

// TokenLabel returns the token's label in a pkcs11: URI, if it has one.
func (u URI) TokenLabel() string { return u.attrs["token"] }

// Object returns the key's label in a pkcs11: URI, if it has one.
func (u URI) Object() string { return u.attrs["object"] }

// WithKey returns the URI of the key with that label in the store that u names.
func (u URI) WithKey(label string) URI {
	if u.kind != PKCS11 {
		u.path += "/" + label
		return u
	}
	u.attrs = maps.Clone(u.attrs)
	u.attrs["object"] = label
	return u
}

// RelativeTo returns u with every relative file name in it taken from dir,
// such as the folder of the configuration file that u came from.
func (u URI) RelativeTo(dir string) URI {
	resolve := func(path string) string {
		if filepath.IsAbs(path) {
			return path
		}
		return filepath.Join(dir, path)
	}
	if u.kind == File {
		u.path = resolve(u.path)
	}
	u.attrs = maps.Clone(u.attrs)
	for name, value := range u.attrs {
		switch {
		case name == "pin-source":
			if ref, err := ParseURI(value); err == nil {
				u.attrs[name] = ref.RelativeTo(dir).String()
			}
		case name == "module-path", strings.HasSuffix(name, "-file"):
			u.attrs[name] = resolve(value)
		}
	}
	return u
}

// String returns a form that ParseURI reads back and that is safe to log.
func (u URI) String() string {
	switch u.kind {
	case PKCS11:
		return "pkcs11:" + u.formatAttrs(";", "", pkcs11PathAttrs) + "?" + u.formatAttrs("&", "/:", pkcs11QueryAttrs)
	case Vault:
		s := "vault:" + escape(u.path, "/")
		if query := u.formatAttrs("&", "/:", vaultAttrs); query != "" {
			s += "?" + query
		}
		if u.field != "" {
			s += "#" + escape(u.field, "")
		}
		return s
	case File:
		return "file:" + escape(filepath.Clean(u.path), "/")
	default:
		return ""
	}
}

func (u URI) formatAttrs(separator, keep string, names []string) string {
	var pairs []string
	for _, name := range names {
		if value := u.attrs[name]; value != "" {
			pairs = append(pairs, name+"="+escape(value, keep))
		}
	}
	return strings.Join(pairs, separator)
}

// escape percent-encodes all but RFC 3986's unreserved characters and those in keep.
func escape(s, keep string) string {
	var out strings.Builder
	for _, c := range []byte(s) {
		if 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9' || strings.IndexByte("-._~"+keep, c) >= 0 {
			out.WriteByte(c)
		} else {
			fmt.Fprintf(&out, "%%%02X", c)
		}
	}
	return out.String()
}

// MarshalText implements encoding.TextMarshaler.
func (u URI) MarshalText() ([]byte, error) { return []byte(u.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler. Empty text is the zero URI.
func (u *URI) UnmarshalText(text []byte) (err error) {
	*u = URI{}
	if len(text) > 0 {
		*u, err = ParseURI(string(text))
	}
	return err
}
