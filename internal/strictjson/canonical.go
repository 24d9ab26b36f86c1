package strictjson

import (
	"bytes"
	"errors"
	"slices"
	"strconv"
)

var errNotPlain = errors.New("not plainly canonical")

// IsCanonical reports whether data is plainly in RFC 8785 form already, which
// is far quicker to see than to bring about. It may say no to canonical text:
// one with an escape, an exponent, or a member's name outside ASCII.
func IsCanonical(data []byte) bool {
	if bytes.IndexByte(data, '\\') >= 0 {
		return false
	}
	d := NewDecoder(data, 64)
	size, err := d.plainValue()
	return err == nil && size == len(data) // any white space would make data longer
}

// plainValue returns the length that the next value has without white space.
func (d *Decoder) plainValue() (size int, err error) {
	item := func(overhead int) error {
		n, err := d.plainValue()
		size += overhead + n + len(",")
		return err
	}
	switch d.peek() {
	case '{':
		var before []byte
		err = d.Object(func(name []byte) error {
			if bytes.Compare(before, name) > 0 || slices.ContainsFunc(name, func(c byte) bool { return c > '~' }) {
				return errNotPlain
			}
			before = name
			return item(len(name) + len(`"":`))
		})
		return max(size+1, len("{}")), err
	case '[':
		err = d.Array(func() error { return item(0) })
		return max(size+1, len("[]")), err
	}
	raw, err := d.Raw()
	if err == nil && (raw[0] == '-' || '0' <= raw[0] && raw[0] <= '9') && !isPlainNumber(raw) {
		err = errNotPlain
	}
	return len(raw), err
}

// isPlainNumber accepts zero, and positive numbers that ECMAScript writes this way.
func isPlainNumber(text []byte) bool {
	f, err := strconv.ParseFloat(string(text), 64)
	var buffer [32]byte
	return err == nil && text[0] != '-' && (f == 0 || 1e-6 <= f && f < 1e15) &&
		bytes.Equal(text, strconv.AppendFloat(buffer[:0], f, 'f', -1, 64))
}
