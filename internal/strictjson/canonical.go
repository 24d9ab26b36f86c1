package strictjson

import (
	"bytes"
	"strconv"
)

// canonicalDepth is how deep a value is followed before it is left to the general reader.
const canonicalDepth = 6

// IsCanonical reports whether data is plainly JSON in RFC 8785 form already, which
// is far quicker to see than to bring about. It may say no to canonical text: one
// that is deep, or has an escape, an exponent, a minus or anything outside ASCII.
func IsCanonical(data []byte) bool {
	rest, ok := skipPlain(data, canonicalDepth)
	return ok && len(rest) == 0
}

// RawObject is Raw, made quick for an object that IsCanonical.
func (d *Decoder) RawObject() ([]byte, error) {
	if d.peek() == '{' {
		if rest, ok := skipPlain(d.Rest(), min(d.depthLeft, canonicalDepth)); ok {
			start := d.pos
			d.pos = len(d.data) - len(rest)
			return d.data[start:d.pos], nil
		}
	}
	return d.Raw()
}

// skipPlain returns what follows the plainly canonical value at the start of s.
func skipPlain(s []byte, depth int) (rest []byte, ok bool) {
	switch {
	case len(s) == 0:
		return nil, false
	case s[0] == '"':
		_, rest, ok = cutPlainString(s)
		return rest, ok
	case s[0] == '{' && depth > 0:
		return skipPlainItems(s[1:], '}', depth-1)
	case s[0] == '[' && depth > 0:
		return skipPlainItems(s[1:], ']', depth-1)
	}
	n := 0
	for n < len(s) && s[n] != ',' && s[n] != '}' && s[n] != ']' {
		n++
	}
	word := s[:n]
	return s[n:], string(word) == "true" || string(word) == "false" || string(word) == "null" || isPlainNumber(word)
}

func skipPlainItems(s []byte, closing byte, depth int) (rest []byte, ok bool) {
	if len(s) > 0 && s[0] == closing {
		return s[1:], true
	}
	for before := []byte(nil); ; s = s[1:] {
		if closing == '}' {
			name, value, ok := cutPlainString(s)
			if !ok || len(value) == 0 || value[0] != ':' || bytes.Compare(before, name) >= 0 {
				return nil, false
			}
			before, s = name, value[1:]
		}
		if s, ok = skipPlain(s, depth); !ok || len(s) == 0 {
			return nil, false
		}
		if s[0] != ',' {
			return s[1:], s[0] == closing
		}
	}
}

func cutPlainString(s []byte) (text, rest []byte, ok bool) {
	if len(s) == 0 || s[0] != '"' {
		return nil, nil, false
	}
	n, ascii := plainPrefix(s[1:])
	if n+1 == len(s) || s[n+1] != '"' || !ascii {
		return nil, nil, false
	}
	return s[1 : n+1], s[n+2:], true
}

// isPlainNumber accepts zero, and positive numbers that ECMAScript writes this way.
func isPlainNumber(text []byte) bool {
	f, err := strconv.ParseFloat(string(text), 64)
	var buffer [32]byte
	return err == nil && text[0] != '-' && (f == 0 || 1e-6 <= f && f < 1e15) &&
		bytes.Equal(text, strconv.AppendFloat(buffer[:0], f, 'f', -1, 64))
}
