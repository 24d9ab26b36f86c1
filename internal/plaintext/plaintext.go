// Package plaintext keeps other people's text from acting on whoever reads it.
package plaintext

import (
	"fmt"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// Line escapes what a terminal or a browser would act on or hide: control
// characters, line breaks, and marks that reorder text.
func Line(s string) string {
	var out strings.Builder
	for _, c := range s {
		if unicode.IsGraphic(c) {
			out.WriteRune(c)
		} else {
			out.WriteString(strings.Trim(strconv.QuoteRuneToASCII(c), "'"))
		}
	}
	return out.String()
}

// Lines is Line for text that may keep its line breaks.
func Lines(s string) string {
	lines := strings.Split(strings.ReplaceAll(s, "\r\n", "\n"), "\n")
	for i, line := range lines {
		lines[i] = Line(line)
	}
	return strings.Join(lines, "\n")
}

// JSON escapes the characters that JSON lets stand and a terminal would act on
// or hide. They occur only in strings, so every value stays what it was.
func JSON(text []byte) []byte {
	out := make([]byte, 0, len(text))
	for _, c := range string(text) {
		if c <= '~' || unicode.IsGraphic(c) {
			out = utf8.AppendRune(out, c)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, c) {
			out = fmt.Appendf(out, `\u%04x`, unit)
		}
	}
	return out
}
