package strictjson

import (
	"encoding/json"
	"strings"
	"testing"
)

func TestAMemberInAnotherCaseIsRefusedAtAnyDepth(t *testing.T) {
	type inner struct {
		Kind string `json:"kind"`
	}
	type outer struct {
		inner
		List  []*inner         `json:"list"`
		Table map[string]inner `json:"table"`
		Raw   json.RawMessage  `json:"raw"`
	}
	for text, refused := range map[string]bool{
		`{"kind":"shown","Kind":"checked"}`:      true,
		`{"\u212aind":"a Kelvin sign"}`:          true,
		`{"list": [null, {"KIND":""}]}`:          true,
		`{"table":{"a":{"Kind":""}}}`:            true,
		`{"table":{"a":{"kind":""},"A":{}}}`:     false,
		`{"kind":"","raw":{"Kind":1,"kind":[]}}`: false,
	} {
		err := Unmarshal([]byte(text), new(outer))
		if (err != nil) != refused || refused && !strings.Contains(err.Error(), `spell it "kind"`) {
			t.Errorf("%s: %v", text, err)
		}
	}
}
