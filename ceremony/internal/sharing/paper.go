package sharing

import (
	"bytes"
	"crypto/sha256"
	"encoding/base32"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"
)

// On paper a share is 40 bytes in Crockford's base 32: the version, the share's
// number, a tag, the value, and the start of the SHA-256 of those.
const (
	paperVersion  = 1
	paperAlphabet = "0123456789ABCDEFGHJKMNPQRSTVWXYZ"
	checksumSize  = 4
	groupLength   = 4
	groupsPerLine = 4
	paperLength   = 64
)

// A Tag tells apart the shares of different secrets, to give a better error.
type Tag [2]byte

// Paper returns the share as four lines to write down.
func (s Share) Paper(tag Tag) string {
	body := slices.Concat([]byte{paperVersion, s.Number}, tag[:], s.Value[:])
	sum := sha256.Sum256(body)
	code := base32.NewEncoding(paperAlphabet).AppendEncode(nil, append(body, sum[:checksumSize]...))
	var out []byte
	for line := range slices.Chunk(code, groupLength*groupsPerLine) {
		out = append(out, bytes.Join(slices.Collect(slices.Chunk(line, groupLength)), []byte(" "))...)
		out = append(out, '\n')
	}
	return string(out)
}

// paperCode returns the characters of text that count. It drops spacing, dashes
// and lines that begin with #, folds case, and reads O as 0, and I and L as 1.
func paperCode(text string) []rune {
	var code []rune
	for line := range strings.FieldsFuncSeq(text, func(c rune) bool { return c == '\r' || c == '\n' }) {
		if strings.HasPrefix(strings.TrimSpace(line), "#") {
			continue
		}
		for _, c := range strings.ToUpper(line) {
			switch {
			case unicode.IsSpace(c), unicode.Is(unicode.Pd, c):
			case c == 'O':
				code = append(code, '0')
			case c == 'I', c == 'L':
				code = append(code, '1')
			default:
				code = append(code, c)
			}
		}
	}
	return code
}

// ParsePaper reads a share as typed back. Its errors quote none of it.
func ParsePaper(text string) (Share, Tag, error) {
	code := paperCode(text)
	if len(code) != paperLength {
		return Share{}, Tag{}, fmt.Errorf("a paper share has %d letters and digits, and this has %d; type all four lines", paperLength, len(code))
	}
	body, ok := decodePaper(code)
	switch {
	case !ok:
		return Share{}, Tag{}, fmt.Errorf("the paper share has a typo%s; type it again", locateTypo(code))
	case body[0] != paperVersion:
		return Share{}, Tag{}, errors.New("the paper share is of a later version; use a newer wcad")
	}
	return Share{body[1], [size]byte(body[4:])}, Tag(body[2:4]), nil
}

func decodePaper(code []rune) (body []byte, ok bool) {
	data, err := base32.NewEncoding(paperAlphabet).DecodeString(string(code))
	if err != nil || len(data) != paperLength*5/8 {
		return nil, false
	}
	body, checksum := data[:len(data)-checksumSize], data[len(data)-checksumSize:]
	sum := sha256.Sum256(body)
	return body, bytes.Equal(sum[:checksumSize], checksum)
}

// locateTypo says where one changed character would mend the checksum. It does
// not mend it: the paper may be what is wrong, and its owner should know.
func locateTypo(code []rune) string {
	for i := range code {
		mended := slices.Clone(code)
		for _, mended[i] = range paperAlphabet {
			if _, ok := decodePaper(mended); ok {
				group := i / groupLength
				return fmt.Sprintf(" in line %d, group %d", group/groupsPerLine+1, group%groupsPerLine+1)
			}
		}
	}
	return ""
}
