package strictjson

import (
	"encoding/hex"
	"errors"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// The two-character escapes, and the bytes that they stand for.
const (
	escapeLetters = `"\bfnrt/`
	escapedBytes  = "\"\\\b\f\n\r\t/"
)

// String reads a string and returns its UTF-8 bytes.
func (d *Decoder) String() ([]byte, error) {
	if !d.accept('"') {
		return nil, d.expected("a string")
	}
	var out []byte // nil until the first escape
	for {
		start := d.pos
		for d.pos < len(d.data) && !needsEscape(d.data[d.pos]) {
			d.pos++
		}
		run := d.data[start:d.pos:d.pos]
		if !utf8.Valid(run) {
			return nil, errors.New("a string is not UTF-8")
		}
		switch {
		case d.next('"'):
			if out == nil {
				return run, nil
			}
			return append(out, run...), nil
		case d.next('\\'):
			c, err := d.escape()
			if err != nil {
				return nil, err
			}
			out = utf8.AppendRune(append(out, run...), c)
		default:
			return nil, d.expected("the string's closing quote")
		}
	}
}

func needsEscape(c byte) bool { return c < ' ' || c == '"' || c == '\\' }

// escape reads what follows a backslash.
func (d *Decoder) escape() (rune, error) {
	for i := range len(escapeLetters) {
		if d.next(escapeLetters[i]) {
			return rune(escapedBytes[i]), nil
		}
	}
	first, ok := d.codeUnit()
	if !ok {
		return 0, d.expected("an escape sequence")
	}
	if !utf16.IsSurrogate(first) {
		return first, nil
	}
	if d.next('\\') {
		second, _ := d.codeUnit()
		if c := utf16.DecodeRune(first, second); c != utf8.RuneError {
			return c, nil
		}
	}
	return 0, errors.New("a string has a lone surrogate")
}

// codeUnit reads "u" and four hex digits.
func (d *Decoder) codeUnit() (rune, bool) {
	var unit [2]byte
	if !d.next('u') || len(d.data)-d.pos < 4 {
		return 0, false
	}
	if _, err := hex.Decode(unit[:], d.data[d.pos:d.pos+4]); err != nil {
		return 0, false
	}
	d.pos += 4
	return rune(unit[0])<<8 | rune(unit[1]), true
}

// AppendString appends s as a JSON string, escaped as RFC 8785 section 3.2.2.2
// prescribes. s must be UTF-8.
func AppendString[T ~string | ~[]byte](out []byte, s T) []byte {
	out = append(out, '"')
	start := 0
	for i := range len(s) {
		c := s[i]
		if !needsEscape(c) {
			continue
		}
		out = append(out, s[start:i]...)
		start = i + 1
		if short := strings.IndexByte(escapedBytes, c); short >= 0 {
			out = append(out, '\\', escapeLetters[short])
		} else {
			out = hex.AppendEncode(append(out, `\u00`...), []byte{c})
		}
	}
	return append(append(out, s[start:]...), '"')
}
