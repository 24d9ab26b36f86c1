package strictjson

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"math/bits"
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
	s, _, err := d.string()
	return s, err
}

// OwnString is String with a result that never aliases the input, and is not nil.
func (d *Decoder) OwnString() ([]byte, error) {
	s, aliased, err := d.string()
	if aliased {
		s = bytes.Clone(s)
	}
	return s, err
}

func (d *Decoder) string() (s []byte, aliased bool, err error) {
	if !d.accept('"') {
		return nil, false, d.expected("a string")
	}
	if s, err = d.run(); err != nil || d.next('"') {
		return s, true, err
	}
	s, err = d.unescape(s)
	return s, false, err
}

// unescape reads the rest of a string whose first run did not end it.
func (d *Decoder) unescape(first []byte) ([]byte, error) {
	out := append(make([]byte, 0, 1024), first...) // on the stack, for most strings
	for d.next('\\') {
		c, err := d.escape()
		if err != nil {
			return nil, err
		}
		run, err := d.run()
		if err != nil {
			return nil, err
		}
		out = append(utf8.AppendRune(out, c), run...)
	}
	if !d.next('"') {
		return nil, d.expected("the string's closing quote")
	}
	own := make([]byte, len(out))
	copy(own, out)
	return own, nil
}

// run consumes the bytes of a string that stand for themselves.
func (d *Decoder) run() ([]byte, error) {
	rest := d.data[d.pos:]
	n, ascii := plainPrefix(rest)
	d.pos += n
	if !ascii && !utf8.Valid(rest[:n]) {
		return nil, errors.New("a string is not UTF-8")
	}
	return rest[:n:n], nil
}

// plainPrefix counts the leading bytes of s that need no escape, eight at a
// time. If it also returns true, they are all ASCII.
func plainPrefix(s []byte) (n int, ascii bool) {
	const ones, highs = 0x0101010101010101, 0x8080808080808080
	var seen uint64
	for ; n+8 <= len(s); n += 8 {
		w := binary.LittleEndian.Uint64(s[n:])
		seen |= w
		// An ASCII byte gains its high bit by a subtraction only if it was less. The
		// borrow may mark later bytes too, but the first mark is true.
		marks := ((w - ' '*ones) | ((w ^ '"'*ones) - ones) | ((w ^ '\\'*ones) - ones)) &^ w & highs
		if marks != 0 {
			return n + bits.TrailingZeros64(marks)/8, seen&highs == 0
		}
	}
	for ; n < len(s) && !needsEscape(s[n]); n++ {
		seen |= uint64(s[n])
	}
	return n, seen&highs == 0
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
	for rest := []byte(s); ; {
		n, _ := plainPrefix(rest)
		if out = append(out, rest[:n]...); n == len(rest) {
			return append(out, '"')
		}
		if short := strings.IndexByte(escapedBytes, rest[n]); short >= 0 {
			out = append(out, '\\', escapeLetters[short])
		} else {
			out = hex.AppendEncode(append(out, `\u00`...), rest[n:n+1])
		}
		rest = rest[n+1:]
	}
}
