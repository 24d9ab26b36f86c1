// Package canon writes and recognises the canonical JSON of RFC 8785, in time
// close to linear whatever the input. It refuses all that package strictjson does.
package canon

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"unicode/utf16"

	"github.com/gowebpki/jcs"

	"github.com/warrant-ca/wcad/internal/strictjson"
)

// MaxDepth bounds the nesting of a document.
const MaxDepth = 128

// A Form is a canonical form. The forms differ only in their numbers.
type Form int

const (
	// JCS is RFC 8785, in which every number is a double.
	JCS Form = iota
	// Integers keeps whole numbers exact to 64 bits, and allows no others.
	Integers
)

// Marshal returns v in the form JCS.
func Marshal[T any](v T) ([]byte, error) {
	data, err := json.Marshal(v)
	if err != nil {
		return nil, err
	}
	return JCS.Of(data)
}

// Of returns the canonical form of a JSON text.
func (f Form) Of(data []byte) ([]byte, error) {
	d := strictjson.NewDecoder(data, MaxDepth)
	out, err := f.appendValue(make([]byte, 0, len(data)), d)
	if err = finish(d, data, err); err != nil {
		return nil, err
	}
	return out, nil
}

// finish ends the reading of data. In a text of several lines, an error gets its line.
func finish(d *strictjson.Decoder, data []byte, err error) error {
	if err == nil {
		err = d.End()
	}
	if err != nil && bytes.IndexByte(bytes.TrimSpace(data), '\n') >= 0 {
		return fmt.Errorf("line %d: %w", 1+bytes.Count(data[:len(data)-len(d.Rest())], []byte("\n")), err)
	}
	return err
}

func (f Form) appendValue(out []byte, d *strictjson.Decoder) ([]byte, error) {
	switch first(d) {
	case '{':
		return f.appendObject(out, d)
	case '[':
		out = append(out, '[')
		start := len(out)
		err := d.Array(func() (err error) {
			if len(out) > start {
				out = append(out, ',')
			}
			out, err = f.appendValue(out, d)
			return err
		})
		return append(out, ']'), err
	}
	return f.appendScalar(out, d)
}

// appendObject writes the members as they come, and then moves them if it must.
func (f Form) appendObject(out []byte, d *strictjson.Decoder) ([]byte, error) {
	type member struct {
		name     []byte
		from, to int // with the comma that follows
	}
	out = append(out, '{')
	start, members := len(out), make([]member, 0, 12)
	err := d.Object(func(name []byte) (err error) {
		from := len(out)
		out, err = f.appendValue(append(strictjson.AppendString(out, name), ':'), d)
		out = append(out, ',')
		members = append(members, member{name, from - start, len(out) - start})
		return err
	})
	if err != nil || len(members) == 0 {
		return append(out, '}'), err
	}
	if byName := func(a, b member) int { return compareNames(a.name, b.name) }; !slices.IsSortedFunc(members, byName) {
		slices.SortFunc(members, byName)
		written := bytes.Clone(out[start:])
		out = out[:start]
		for _, m := range members {
			out = append(out, written[m.from:m.to]...)
		}
	}
	out[len(out)-1] = '}'
	return out, nil
}

func (f Form) appendScalar(out []byte, d *strictjson.Decoder) ([]byte, error) {
	if first(d) == '"' {
		s, err := d.String()
		return strictjson.AppendString(out, s), err
	}
	raw, err := d.Raw()
	if err != nil || raw[0] == 't' || raw[0] == 'f' || raw[0] == 'n' {
		return append(out, raw...), err
	}
	number, err := f.number(string(raw))
	return append(out, number...), err
}

func (f Form) number(text string) (string, error) {
	if f == Integers {
		if n, err := strconv.ParseInt(text, 10, 64); err == nil {
			return strconv.FormatInt(n, 10), nil
		}
		if _, err := strconv.ParseUint(text, 10, 64); err != nil {
			return "", fmt.Errorf("%.40s is not a whole number of at most 64 bits", text)
		}
		return text, nil
	}
	n, err := strconv.ParseFloat(text, 64)
	if err != nil {
		return "", fmt.Errorf("the number %.40s is out of range", text)
	}
	return jcs.NumberToJSON(n)
}

// compareNames orders by UTF-16 code units (section 3.2.3). Bytes give the same
// order, unless a character lies outside the basic plane.
func compareNames(a, b []byte) int {
	if astral := func(c byte) bool { return c >= 0xf0 }; !slices.ContainsFunc(a, astral) && !slices.ContainsFunc(b, astral) {
		return bytes.Compare(a, b)
	}
	return slices.Compare(utf16.Encode(bytes.Runes(a)), utf16.Encode(bytes.Runes(b)))
}

// first returns the next value's first byte, or 0 at the end.
func first(d *strictjson.Decoder) byte {
	for _, c := range d.Rest() {
		if c != ' ' && c != '\n' && c != '\r' && c != '\t' {
			return c
		}
	}
	return 0
}

// Check returns nil if data is in canonical form already. It makes no copy.
func (f Form) Check(data []byte) error {
	c := checker{form: f, d: strictjson.NewDecoder(data, MaxDepth), rest: data}
	err := c.value()
	if err == nil && len(c.rest) > 0 {
		err = errDeparts
	}
	if errors.Is(err, errDeparts) {
		return fmt.Errorf("it departs from RFC 8785 near byte %d", len(data)-len(c.rest)+1)
	}
	return err
}

var errDeparts = errors.New("not canonical")

// A checker holds what appendValue would write against the text itself.
type checker struct {
	form          Form
	d             *strictjson.Decoder
	rest, scratch []byte
}

func (c *checker) value() (err error) {
	switch first(c.d) {
	case '{':
		var last []byte
		opening := byte('{')
		err = c.d.Object(func(name []byte) error {
			if opening == ',' && compareNames(last, name) > 0 {
				return errDeparts
			}
			c.scratch = append(strictjson.AppendString(append(c.scratch[:0], opening), name), ':')
			last, opening = name, ','
			return c.expectThenValue(c.scratch...)
		})
		return c.close(err, opening, '}')
	case '[':
		opening := byte('[')
		err = c.d.Array(func() error {
			before := opening
			opening = ','
			return c.expectThenValue(before)
		})
		return c.close(err, opening, ']')
	}
	if c.scratch, err = c.form.appendScalar(c.scratch[:0], c.d); err != nil {
		return err
	}
	return c.expect(c.scratch...)
}

func (c *checker) close(err error, opening, closing byte) error {
	switch {
	case err != nil:
		return err
	case opening != ',': // it was empty
		return c.expect(opening, closing)
	}
	return c.expect(closing)
}

func (c *checker) expectThenValue(text ...byte) error {
	if err := c.expect(text...); err != nil {
		return err
	}
	return c.value()
}

func (c *checker) expect(text ...byte) error {
	var found bool
	if c.rest, found = bytes.CutPrefix(c.rest, text); !found {
		return errDeparts
	}
	return nil
}
