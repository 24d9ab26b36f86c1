package strictjson

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/gowebpki/jcs"
	"pgregory.net/rapid"
)

func check(text string, depth int) error {
	d := NewDecoder([]byte(text), depth)
	if err := d.Skip(); err != nil {
		return err
	}
	return d.End()
}

func TestAmbiguousJSONIsRefused(t *testing.T) {
	var wide strings.Builder
	for i := range 40 {
		fmt.Fprintf(&wide, `"m%d":0,`, i)
	}
	for text, want := range map[string]string{
		`{"a":1,"a":1}`:                  "repeated",
		`{"a":1,"\u0061":2}`:             "repeated",
		`[{"x":{"a":1,"a":2}}]`:          "repeated",
		`{` + wide.String() + `"m30":0}`: "repeated",
		`"\ud83d"`:                       "lone surrogate",
		`"\ud83d\u0041"`:                 "lone surrogate",
		`"\ude00\ud83d"`:                 "lone surrogate",
		"\"\xff\"":                       "not UTF-8",
		"\"\xed\xa0\x80\"":               "not UTF-8",
	} {
		if err := check(text, 64); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}

func TestDepthLimitIsExact(t *testing.T) {
	if err := check(`[{"a":[]},[[]]]`, 3); err != nil {
		t.Error(err)
	}
	if err := check(`[{"a":[[]]}]`, 3); !errors.Is(err, ErrTooDeep) {
		t.Errorf("got %v", err)
	}
}

func TestWidthLimitIsExact(t *testing.T) {
	var members strings.Builder
	for i := range maxMembers - 1 {
		fmt.Fprintf(&members, `"%d":0,`, i)
	}
	if err := check(`{`+members.String()+`"a":0}`, 1); err != nil {
		t.Error(err)
	}
	if err := check(`{`+members.String()+`"a":0,"b":0}`, 1); !errors.Is(err, ErrTooWide) {
		t.Errorf("got %v", err)
	}
}

func TestGrammarMatchesEncodingJSON(t *testing.T) {
	tokens := []string{"{", "}", "[", "]", ",", ":", `"a"`, `"b\n"`, `"\u00e9"`, `"\x"`, `"\u12"`, `"`, "\"\t\"",
		"0", "1", "-", ".", "e", "E", "+", "true", "null", "nul", " ", "\r\n", "\x00"}
	rapid.Check(t, func(t *rapid.T) {
		for range 100 {
			text := strings.Join(rapid.SliceOfN(rapid.SampledFrom(tokens), 0, 7).Draw(t, "tokens"), "")
			if err := check(text, 64); (err == nil) != json.Valid([]byte(text)) {
				t.Fatalf("%q: got %v", text, err)
			}
		}
	})
}

func TestStringsAreWrittenCanonicallyAndReadBack(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := rapid.String().Draw(t, "s")
		escaped, err := json.Marshal([]string{s})
		if err != nil {
			t.Fatal(err)
		}
		want, err := jcs.Transform(escaped)
		if got := "[" + string(AppendString(nil, s)) + "]"; err != nil || got != string(want) {
			t.Fatalf("wrote %s, want %s (%v)", got, want, err)
		}
		if got, err := NewDecoder(escaped[1:], 0).String(); err != nil || string(got) != s {
			t.Fatalf("read %q, %v", got, err)
		}
	})
}

func TestUnmarshalNamesAnUnknownMember(t *testing.T) {
	var into struct{ A int }
	if err := Unmarshal([]byte(`{"A":1,"typo":2}`), &into); err == nil || !strings.Contains(err.Error(), "typo") {
		t.Fatalf("got %v", err)
	}
}
