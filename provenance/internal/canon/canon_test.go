package canon

import (
	"bytes"
	"encoding/json"
	"testing"

	"github.com/gowebpki/jcs"
	"pgregory.net/rapid"

	"github.com/warrant-ca/wcad/internal/vectors"
)

func TestKnownAnswers(t *testing.T) {
	for _, name := range []string{"arrays", "french", "structures", "unicode", "values", "weird"} {
		input, want := vectors.Read(t, "jcs/input/"+name+".json"), vectors.Read(t, "jcs/output/"+name+".json")
		if got, err := JCS.Of(input); err != nil || !bytes.Equal(got, want) {
			t.Errorf("%s: got %s, %v", name, got, err)
		}
		if JCS.Check(want) != nil || JCS.Check(input) == nil {
			t.Errorf("%s: Check does not tell the output from the input", name)
		}
	}
}

func drawJSON(t *rapid.T, depth int) json.RawMessage {
	var text []byte
	switch n := rapid.IntRange(0, 3).Draw(t, "size"); rapid.IntRange(0, min(depth+1, 3)).Draw(t, "kind") {
	case 0:
		text, _ = json.Marshal(rapid.Float64Range(-1e300, 1e300).Draw(t, "number"))
	case 1:
		text, _ = json.Marshal(rapid.String().Draw(t, "string"))
	case 2:
		list := []json.RawMessage{}
		for range n {
			list = append(list, drawJSON(t, depth-1))
		}
		text, _ = json.Marshal(list)
	default:
		o := Object{}
		for range n {
			o[rapid.String().Draw(t, "name")] = drawJSON(t, depth-1)
		}
		text, _ = json.Marshal(o)
	}
	return text
}

func TestAgreesWithAnotherImplementation(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		text := []byte("[" + string(drawJSON(t, 4)) + "]")
		want, _ := jcs.Transform(text)
		if got, err := JCS.Of(text); err != nil || !bytes.Equal(got, want) {
			t.Fatalf("got %s, %v; want %s", got, err, want)
		}
		if JCS.Check(want) != nil || (JCS.Check(text) == nil) != bytes.Equal(text, want) {
			t.Fatalf("Check misjudges %s", text)
		}
	})
}

func TestIntegersStayExactAndAllowNoFraction(t *testing.T) {
	const wide = `[18446744073709551615,-9223372036854775808,9007199254740993]`
	if got, err := Integers.Of([]byte(wide)); err != nil || string(got) != wide {
		t.Errorf("got %s, %v", got, err)
	}
	for _, text := range []string{`[1.5]`, `[1e3]`, `[18446744073709551616]`, `{"a":1,"a":1}`, `["\ud800"]`, `[] x`, ``} {
		if _, err := Integers.Of([]byte(text)); err == nil || Integers.Check([]byte(text)) == nil {
			t.Errorf("%s passed", text)
		}
	}
}
