// Package plaintext keeps other people's text from acting on whoever reads it.
package plaintext

import (
	"strconv"
	"strings"
	"unicode"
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
