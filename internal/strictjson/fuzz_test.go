package strictjson

import (
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"
)

func TestEveryByteIsFoundAtEveryPlaceInAWord(t *testing.T) {
	for _, filler := range []string{" ", "#", "]", "\x7f", "\x80", "\xff"} {
		for c := range 256 {
			for at := range 19 {
				s := []byte(strings.Repeat(filler, 19))
				s[at] = byte(c)
				want := len(s)
				if c < ' ' || c == '"' || c == '\\' {
					want = at
				}
				n, ascii := plainPrefix(s)
				if n != want || ascii && slices.ContainsFunc(s[:n], func(c byte) bool { return c >= utf8.RuneSelf }) {
					t.Fatalf("%q: got %d, %v", s, n, ascii)
				}
			}
		}
	}
}

func TestOwnStringOutlivesTheInput(t *testing.T) {
	for text, want := range map[string]string{`""`: "", `"plain"`: "plain", `"a\tb"`: "a\tb"} {
		input := []byte(text)
		got, err := NewDecoder(input, 0).OwnString()
		if clear(input); err != nil || got == nil || string(got) != want {
			t.Errorf("%s: got %q, %v", text, got, err)
		}
	}
}

// FuzzDecoder holds the decoder to encoding/json, but for what it refuses on purpose.
func FuzzDecoder(f *testing.F) {
	for _, seed := range []string{`{"a":[1,-2.5e3,null],"b":{"a":true}}`, `{"a":1,"\u0061":2}`, `"é, \"quoted\" \ud83d\ude00\n"`, `"\ud83d"`} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		err, lenient := check(text, 64), json.Valid([]byte(text)) && utf8.ValidString(text)
		switch {
		case err == nil && !lenient:
			t.Fatalf("%q was accepted", text)
		case err != nil && lenient && !errors.Is(err, ErrTooDeep) &&
			!strings.HasSuffix(err.Error(), "is repeated") && !strings.HasSuffix(err.Error(), "lone surrogate"):
			t.Fatalf("%q was refused: %v", text, err)
		}
		var want string
		if got, stringErr := NewDecoder([]byte(text), 0).String(); err == nil && stringErr == nil {
			if json.Unmarshal([]byte(text), &want) != nil || string(got) != want {
				t.Fatalf("%q was read as %q, not %q", text, got, want)
			}
		}
	})
}
