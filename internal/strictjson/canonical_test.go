package strictjson

import (
	"strings"
	"testing"

	"github.com/gowebpki/jcs"
	"pgregory.net/rapid"
)

func TestWhatIsCalledCanonicalIsUnchangedByJCS(t *testing.T) {
	if !IsCanonical([]byte(`{"a":[1,0.25,{},[]],"b":"x y","c":null}`)) {
		t.Fatal("plain canonical text is not recognised")
	}
	names := rapid.SampledFrom([]string{`"a"`, `"b"`, `"ab"`, `""`, `"\u0061"`, `"😀"`, `"דּ"`, ` "c"`})
	scalars := rapid.SampledFrom([]string{`0`, `-0`, `1`, `1.0`, `0.5`, `1e2`, `0.0000001`, `9007199254740993`, `true`, ` null`, `"x y"`, `"\/"`, `"é"`})
	var value func(t *rapid.T, depth int) string
	value = func(t *rapid.T, depth int) string {
		kind := rapid.IntRange(0, min(depth, 2)).Draw(t, "kind")
		if kind == 0 {
			return scalars.Draw(t, "scalar")
		}
		items := make([]string, rapid.IntRange(0, 3).Draw(t, "items"))
		for i := range items {
			if items[i] = value(t, depth-1); kind == 2 {
				items[i] = names.Draw(t, "name") + ":" + items[i]
			}
		}
		return " [{"[kind:kind+1] + strings.Join(items, ",") + " ]}"[kind:kind+1]
	}
	rapid.Check(t, func(t *rapid.T) {
		for range 50 {
			text := "[" + value(t, 3) + "]"
			if cut := rapid.IntRange(-len(text), len(text)-1).Draw(t, "cut"); cut >= 0 {
				text = text[:cut] + text[cut+1:]
			}
			if want, err := jcs.Transform([]byte(text)); IsCanonical([]byte(text)) && (err != nil || NewDecoder([]byte(text), 64).Skip() != nil || string(want) != text) {
				t.Fatalf("%s is called canonical, but JCS gives %s, %v", text, want, err)
			}
		}
	})
}
