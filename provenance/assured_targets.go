package provenance

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"path"
	"regexp"
	"strings"

	"github.com/warrant-ca/wcad/provenance/internal/query"
)

// A target is a name in a query, which assurance holds against patterns. The
// source may read a query more leniently than any parser here, so nothing below
// stops at a fault.

var (
	jsonString     = regexp.MustCompile(`(?s)"(?:[^"\\]|\\.)*"`)
	formEscape     = regexp.MustCompile(`%[[:xdigit:]]{2}|\+`)
	pathParameters = regexp.MustCompile(`;[^/]*`)
)

func httpTargets(q query.HTTP) (targets []string) {
	for _, p := range []string{q.Target.Path, path.Clean(pathParameters.ReplaceAllString(q.Target.Path, ""))} {
		targets = append(append(targets, strings.Split(p, "/")...), p, q.Method+" "+p)
	}
	for _, values := range q.Target.Query() {
		targets = append(targets, values...)
	}
	return append(append(targets, namesIn([]byte(q.Target.RawQuery))...), namesIn(q.Body)...)
}

// namesIn returns the strings of a text, read as JSON, and its words, read as prose or a form.
func namesIn(text []byte) (names []string) {
	readings := [][]byte{text}
	if decoded := formEscape.ReplaceAllFunc(text, unescapeForm); !bytes.Equal(decoded, text) {
		readings = append(readings, decoded)
	}
	for _, reading := range readings {
		names = append(names, stringsIn(reading)...)
		for word := range bytes.FieldsFuncSeq(reading, func(c rune) bool { return c <= ' ' || strings.ContainsRune(`"&=,;`, c) }) {
			names = append(names, string(word))
		}
	}
	return names
}

func unescapeForm(escape []byte) []byte {
	if escape[0] == '+' {
		return []byte{' '}
	}
	decoded, _ := hex.AppendDecode(nil, escape[1:]) // formEscape has seen to the digits
	return decoded
}

// stringsIn returns the JSON strings in a text, members' names among them.
func stringsIn(text []byte) (found []string) {
	for _, literal := range jsonString.FindAll(text, -1) {
		var s string
		if json.Unmarshal(literal, &s) != nil {
			s = string(literal[1 : len(literal)-1])
		}
		found = append(found, s)
	}
	return found
}
