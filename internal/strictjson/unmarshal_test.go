package strictjson

import (
	"fmt"
	"testing"
)

func TestUnmarshalNamesTheLineAndTheMemberOfAMistake(t *testing.T) {
	type sharedPart struct {
		Limits struct {
			Rate int `json:"rate"`
		} `json:"limits"`
	}
	for text, want := range map[string]string{
		"{\r\n\r\n\"limits\": {},\r\n}":       "line 4: expected a string at byte 21",
		"{\n\"limits\": {\n\"rate\": \"6\"}}": "line 3: limits.rate cannot be a JSON string",
		"{\"limits\": {\"rate\": 1.5}}\n":     "limits.rate cannot be a JSON number 1.5",
		"{}\n{}":                              "line 2: expected the end of the text at byte 4",
		"[]":                                  "the value cannot be a JSON array",
	} {
		if got := fmt.Sprint(Unmarshal([]byte(text), new(struct{ sharedPart }))); got != want {
			t.Errorf("%q: got %q, want %q", text, got, want)
		}
	}
}
