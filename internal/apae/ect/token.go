package ect

import (
	"bytes"
	"cmp"
	"crypto"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/warrant-ca/wcad/internal/jws"
	"github.com/warrant-ca/wcad/internal/strictjson"
	"github.com/warrant-ca/wcad/warrant"
)

// The bounds on a token.
const (
	MaxSize    = 16 << 10
	MaxParents = 100
	maxExt     = 4096
	maxDepth   = 5 // of ext
	maxName    = 255

	// Skew is how far a token may be ahead of the clock, or a parent ahead of its child.
	Skew = 30 * time.Second
	// MaxAge is how long after its iat a token can be recorded.
	MaxAge = 15 * time.Minute
)

const typ, otherTyp = "wimse-exec+jwt", "exec+jwt"

// A Token is an ECT as it travels. Parsing one proves nothing: see Verify.
type Token struct {
	Claims
	RawExt json.RawMessage // with the members that Ext lacks; nil for a token made here
	text   string
}

// Parse reads a compact JWS, or an unsigned token as JSON or base64url JSON.
func Parse(text string) (*Token, error) {
	t := &Token{text: strings.TrimSpace(text)}
	var payload []byte
	var err error
	switch {
	case len(t.text) > MaxSize:
		err = fmt.Errorf("it has more than %d bytes", MaxSize)
	case strings.HasPrefix(t.text, "{"):
		payload = []byte(t.text)
		if t.text = base64.RawURLEncoding.EncodeToString(payload); len(t.text) > MaxSize {
			err = fmt.Errorf("it has more than %d bytes in base64url", MaxSize)
		}
	case t.Signed():
		var message jws.Message
		if message, err = jws.Parse(t.text, typ, otherTyp); err == nil {
			payload = message.Payload()
		}
	default:
		if payload, err = base64.RawURLEncoding.DecodeString(t.text); err != nil {
			err = errors.New("it is not a JWS, JSON or base64url")
		}
	}
	if err == nil {
		err = t.read(payload)
	}
	if err != nil {
		return nil, fmt.Errorf("not an execution context token: %w", err)
	}
	return t, nil
}

// read matches names exactly and refuses repeats, so that no two readers differ.
func (t *Token) read(payload []byte) error {
	d := strictjson.NewDecoder(payload, 16)
	seen := map[string]bool{}
	err := d.Object(func(member []byte) error {
		name := string(member)
		switch name { // the names in other versions of the draft
		case "pred":
			name = "par"
		case "ect_ext":
			name = "ext"
		}
		if seen[name] {
			return fmt.Errorf("%s is there under two names", name)
		}
		seen[name] = true
		raw, err := d.Raw()
		if err == nil {
			err = t.readClaim(name, raw)
		}
		if mistyped, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
			return fmt.Errorf("%s cannot be a %.40s", cmp.Or(mistyped.Field, name), mistyped.Value)
		}
		return err
	})
	return cmp.Or(err, d.End(), t.check())
}

func (t *Token) readClaim(name string, raw []byte) error {
	switch name {
	case "iss":
		return json.Unmarshal(raw, &t.Issuer)
	case "aud":
		if raw[0] == '"' {
			raw = fmt.Appendf(nil, "[%s]", raw)
		}
		return json.Unmarshal(raw, &t.Audience)
	case "iat":
		return readDate(raw, &t.IssuedAt)
	case "exp":
		return readDate(raw, &t.Expires)
	case "jti":
		return json.Unmarshal(raw, &t.ID)
	case "wid":
		return json.Unmarshal(raw, &t.Workflow)
	case "exec_act":
		return json.Unmarshal(raw, &t.Action)
	case "par":
		return json.Unmarshal(raw, &t.Parents)
	case "inp_hash":
		return readHash(raw, &t.Input)
	case "out_hash":
		return readHash(raw, &t.Output)
	case "ext":
		if len(raw) > maxExt || strictjson.NewDecoder(raw, maxDepth).Skip() != nil {
			return fmt.Errorf("ext has more than %d bytes or %d levels", maxExt, maxDepth)
		}
		t.RawExt = raw
		return cmp.Or(json.Unmarshal(raw, &t.Ext), t.checkSpelling())
	}
	return nil
}

// checkSpelling refuses a claim that encoding/json, which ignores case, would take
// for one in Ext, and another reader would not.
func (t *Token) checkSpelling() error {
	for _, name := range t.ExtNames() {
		folded := strings.ToLower(strings.ToUpper(name))
		if family, _, _ := strings.Cut(folded, "."); folded != name && family != folded && (family == "apae" || family == "atd" || family == "wcad") {
			return fmt.Errorf("the claim %.60q must be spelt in lower case", name)
		}
	}
	return nil
}

// ExtNames returns the names of the members in the ext of a parsed token.
func (t *Token) ExtNames() (names []string) {
	d := strictjson.NewDecoder(t.RawExt, maxDepth)
	_ = d.Object(func(name []byte) error { // ext has been parsed, or is absent
		names = append(names, string(name))
		return d.Skip()
	})
	return names
}

func readDate(raw []byte, into *int64) error {
	var seconds float64
	if err := json.Unmarshal(raw, &seconds); err != nil || seconds < 1 || seconds > 1e11 {
		return errors.New("it must be a number of seconds since 1970")
	}
	*into = int64(seconds)
	return nil
}

func readHash(raw []byte, into *string) error {
	err := json.Unmarshal(raw, into)
	if sum, decodeErr := base64.RawURLEncoding.Strict().DecodeString(*into); err != nil || decodeErr != nil || len(sum) != 32 {
		return errors.New("it must be a SHA-256 in base64url, with no padding")
	}
	return nil
}

func (t *Token) check() error {
	t.ID, t.Workflow = FoldID(t.ID), FoldID(t.Workflow)
	for i, parent := range t.Parents {
		t.Parents[i] = FoldID(parent)
	}
	switch {
	case t.ID == "" || t.Action == "" || t.IssuedAt == 0:
		return errors.New("jti, iat and exec_act are all needed")
	case max(len(t.ID), len(t.Action), len(t.Issuer), len(t.Workflow), len(t.Ext.Subject), len(t.Ext.Agent)) > maxName:
		return fmt.Errorf("a name in it has more than %d bytes", maxName)
	case len(t.Parents) > MaxParents || len(t.Audience) > MaxParents:
		return fmt.Errorf("par and aud list at most %d each", MaxParents)
	}
	return nil
}

// FoldID gives a UUID its one spelling, and leaves other text alone.
func FoldID(id string) string {
	if lower := strings.ToLower(id); IsUUID(lower) {
		return lower
	}
	return id
}

// Signed reports whether the token is a JWS, whoever signed it.
func (t *Token) Signed() bool { return strings.Contains(t.text, ".") }

// Verify returns the one of keys that signed the token. An unsigned token fails.
func (t *Token) Verify(keys ...warrant.PublicKey) (warrant.PublicKey, error) {
	message, err := jws.Parse(t.text, typ, otherTyp)
	if err != nil {
		return warrant.PublicKey{}, jws.ErrSignature
	}
	return message.Verify(keys...)
}

// Fresh says why the token is too old or too new to be recorded now, or returns nil.
func (t *Token) Fresh(now time.Time) error {
	switch age := now.Sub(t.Time()); {
	case age < -Skew:
		return fmt.Errorf("its iat is more than %s ahead of the clock", Skew)
	case age > MaxAge:
		return fmt.Errorf("its iat is more than %s ago", MaxAge)
	case now.Unix() >= t.Expires:
		return errors.New("its exp is missing or has passed")
	}
	return nil
}

// Strings returns every string value in the ext of a parsed token, however deep.
func (t *Token) Strings() (found []string) {
	d := strictjson.NewDecoder(t.RawExt, maxDepth)
	var walk func() error
	walk = func() error {
		switch rest := bytes.TrimSpace(d.Rest()); {
		case len(rest) == 0:
			return errors.New("the text ends")
		case rest[0] == '{':
			return d.Object(func([]byte) error { return walk() })
		case rest[0] == '[':
			return d.Array(walk)
		case rest[0] == '"':
			s, err := d.String()
			found = append(found, string(s))
			return err
		}
		return d.Skip()
	}
	_ = walk() // ext has been parsed, or is absent
	return found
}

// String returns the form that goes in an Execution-Context header.
func (t *Token) String() string { return t.text }

// MarshalText implements encoding.TextMarshaler.
func (t *Token) MarshalText() ([]byte, error) { return []byte(t.text), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (t *Token) UnmarshalText(text []byte) error {
	parsed, err := Parse(string(text))
	if err == nil {
		*t = *parsed
	}
	return err
}

// NewSigner returns a signer of tokens.
func NewSigner(key crypto.Signer) (*jws.Signer, error) { return jws.NewSigner(key, typ) }

// New makes a token, which is unsigned if signer is nil.
func New(claims Claims, signer *jws.Signer) (*Token, error) {
	if claims.Parents == nil {
		claims.Parents = []string{}
	}
	payload, err := json.Marshal(&claims)
	if err != nil {
		return nil, err
	}
	t := &Token{Claims: claims}
	if signer == nil {
		t.text = base64.RawURLEncoding.EncodeToString(payload)
	} else if t.text, err = signer.Sign(payload); err != nil {
		return nil, err
	}
	// A token that Parse refuses would make the log that holds it unreadable.
	if err = t.check(); err == nil && len(payload) > maxExt {
		_, err = Parse(t.text)
	}
	return t, err
}
