package warrant

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"strconv"
	"unicode/utf8"

	"github.com/warrant-ca/wcad/internal/strictjson"
)

// A reader decodes the kinds of value that the formats are made of.
type reader struct{ *strictjson.Decoder }

// decode runs read over the whole of data, and gives any error a Reason.
func decode(data []byte, limits Limits, read func(reader) error) error {
	r := reader{strictjson.NewDecoder(data, limits.withDefaults().MaxDepth)}
	err := read(r)
	if err == nil {
		err = r.End()
	}
	switch {
	case err == nil || ReasonOf(err) != "":
		return err
	case errors.Is(err, strictjson.ErrTooDeep), errors.Is(err, strictjson.ErrTooWide):
		return TooLarge.because("%w", err)
	}
	return Malformed.because("%w", err)
}

func (r reader) text(into *string) error {
	s, err := r.String()
	*into = string(s)
	return err
}

// converted reads a string and stores what convert makes of it.
func converted[T any](r reader, into *T, convert func([]byte) (T, error)) error {
	s, err := r.String()
	if err == nil {
		*into, err = convert(s)
	}
	return err
}

func (r reader) base64(into *[]byte) error { return converted(r, into, decodeBase64) }

func (r reader) hex(into *[]byte) error {
	return converted(r, into, func(s []byte) ([]byte, error) {
		b, err := hex.AppendDecode(make([]byte, 0, len(s)/2), s)
		if err != nil {
			return nil, errors.New("not hex")
		}
		return b, nil
	})
}

func (r reader) digest(into *Digest) error {
	var b []byte
	if err := r.hex(&b); err != nil {
		return err
	}
	if len(b) != len(into) {
		return errors.New("not a SHA-256 hash")
	}
	*into = Digest(b)
	return nil
}

func (r reader) timestamp(into *Timestamp) error {
	return converted(r, into, func(s []byte) (Timestamp, error) { return ParseTimestamp(string(s)) })
}

func (r reader) publicKey(into *PublicKey) error {
	s, err := r.String()
	if err != nil {
		return err
	}
	return into.UnmarshalText(s)
}

// payload reads a query or response, from its text member or its _b64 twin.
// Once read it is never nil, even when empty.
func (r reader) payload(into *[]byte, name []byte) (err error) {
	if *into != nil {
		return errors.New("given both as text and as base64")
	}
	if bytes.HasSuffix(name, []byte("_b64")) {
		return r.base64(into)
	}
	*into, err = r.OwnString()
	return err
}

func readURN[T ~string](r reader, into *T, prefix string) error {
	return converted(r, into, func(s []byte) (T, error) {
		urn := string(s)
		if !isURN(urn, prefix) {
			return "", fmt.Errorf("%.100q is not of the form %sNAME", s, prefix)
		}
		return T(urn), nil
	})
}

func (r reader) authority(into *AuthorityID) error {
	if err := readURN(r, into, authorityPrefix); err != nil {
		return err
	}
	if !isName(into.Name(), ".-") {
		return fmt.Errorf(`a WCA's name has at most %d lower-case letters, digits, "." and "-"`, maxNameLength)
	}
	return nil
}

var strictBase64 = base64.StdEncoding.Strict()

// decodeBase64 accepts one spelling of each value: padded, with no stray bits
// and, unlike encoding/base64, no line breaks.
func decodeBase64(s []byte) ([]byte, error) {
	b, err := strictBase64.AppendDecode(make([]byte, 0, len(s)/4*3), s)
	if err != nil || base64.StdEncoding.EncodedLen(len(b)) != len(s) {
		return nil, errors.New("not padded standard base64")
	}
	return b, nil
}

// A need is a required member, and whether it was there.
type need struct {
	name    string
	present bool
}

// require returns err, or else an error for the first member that is missing.
func require(err error, needs ...need) error {
	for _, n := range needs {
		if err == nil && !n.present {
			err = fmt.Errorf("member %q is missing", n.name)
		}
	}
	return err
}

// An object is a JSON object being appended to a buffer.
type object []byte

func openObject(out []byte) object { return append(out, '{') }

func (o object) close() []byte { return append(o, '}') }

// member appends a name; the caller appends the value.
func (o object) member(name string) []byte {
	if o[len(o)-1] != '{' {
		o = append(o, ',')
	}
	return append(append(append(o, '"'), name...), '"', ':')
}

func (o object) raw(name, value string) object { return append(o.member(name), value...) }

func (o object) text(name, value string) object {
	return strictjson.AppendString(o.member(name), value)
}

// optional is text, but leaves out an empty value.
func (o object) optional(name, value string) object {
	if value == "" {
		return o
	}
	return o.text(name, value)
}

func (o object) uint(name string, value uint64) object {
	return strconv.AppendUint(o.member(name), value, 10)
}

func (o object) base64(name string, value []byte) object {
	return append(base64.StdEncoding.AppendEncode(append(o.member(name), '"'), value), '"')
}

func (o object) hex(name string, value []byte) object {
	return append(hex.AppendEncode(append(o.member(name), '"'), value), '"')
}

func (o object) payload(name string, value []byte) object {
	if !utf8.Valid(value) {
		return o.base64(name+"_b64", value)
	}
	return strictjson.AppendString(o.member(name), value)
}

func appendArray[T any](out []byte, items []T, appendItem func(T, []byte) []byte) []byte {
	out = append(out, '[')
	for i, item := range items {
		if i > 0 {
			out = append(out, ',')
		}
		out = appendItem(item, out)
	}
	return append(out, ']')
}

// within names the member that read's errors come from.
func within(name string, read func(reader) error) func(reader) error {
	return func(r reader) error {
		if err := read(r); err != nil {
			return fmt.Errorf("%q: %w", name, err)
		}
		return nil
	}
}
