package lineage

import (
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"
)

func trace(t *testing.T, id string, steps ...Step) *Lineage {
	l, err := Trace(id, func(id string) (Step, bool) {
		for _, step := range steps {
			if step.ID == id {
				return step, true
			}
		}
		return Step{}, false
	})
	if err != nil {
		t.Fatal(err)
	}
	return l
}

func diamond() []Step {
	return []Step{
		{ID: "a", Agent: "fetcher", Source: "drugs", Warrant: 0.9, Verified: true},
		{ID: "b", Agent: "fetcher", Source: "wiki", Warrant: 0.6, Verified: true},
		{ID: "c", Agent: "cleaner", Parents: []string{"a", "b"}, Transformations: []string{"anonymize"}, Verified: true},
		{ID: "d", Agent: `"writer"`, Parents: []string{"c", "a"}, Transformations: []string{"aggregate"}, Verified: true},
		{ID: "e", Agent: "bystander", Source: "rumour", Verified: true},
	}
}

func TestALineageSaysWhoHowAndWithWhatWarrant(t *testing.T) {
	l := trace(t, "d", diamond()...)
	if got := fmt.Sprint(l.Agents, l.Sources, l.Transformations, l.Complete, l.Warrant); got != `["writer" cleaner fetcher] [drugs wiki] [anonymize aggregate] true 0.6` {
		t.Error(got)
	}
	var dot strings.Builder
	if err := l.WriteDOT(&dot); err != nil || strings.Count(dot.String(), "->") != 4 || !strings.Contains(dot.String(), "writer") {
		t.Error(dot.String(), err)
	}
}

func TestAnIncompleteChainHasNoWarrant(t *testing.T) {
	for want, harm := range map[string]func([]Step){
		"b, a parent of c, is missing":  func(s []Step) { s[1].ID = "gone" },
		"b is not verified":             func(s []Step) { s[1].Verified = false },
		"d is its own ancestor":         func(s []Step) { s[1].Parents = []string{"d"} },
		"b is younger than its child c": func(s []Step) { s[1].At = s[1].At.Add(31 * time.Second) },
	} {
		steps := diamond()
		harm(steps)
		if l := trace(t, "d", steps...); l.Complete || l.Warrant != 0 || l.Faults[0] != want {
			t.Errorf("got %+v, want %s", l, want)
		}
	}
}

// Each token rests on the three before it, so the paths are beyond counting.
func TestAQueryOverTenThousandAncestorsLooksAtEachOnce(t *testing.T) {
	looks := 0
	find := func(id string) (Step, bool) {
		looks++
		n, err := strconv.Atoi(id)
		step := Step{ID: id, Verified: true}
		for parent := max(n-3, 0); parent < n; parent++ {
			step.Parents = append(step.Parents, strconv.Itoa(parent))
		}
		return step, err == nil
	}
	if l, err := Trace("10000", find); err != nil || !l.Complete || len(l.Steps) != 10001 || looks != 10001 {
		t.Fatalf("%d looks: %v", looks, err)
	}
	for _, id := range []string{"10001", "1000000"} {
		if _, err := Trace(id, find); err == nil || looks > 31000 {
			t.Fatalf("%s: %d looks: %v", id, looks, err)
		}
	}
}

func TestAnAgentsTextStaysTextInAGraph(t *testing.T) {
	const text = "x\nwarrant 1\r\x1b\u202e&#10;\\N\"]"
	var dot strings.Builder
	if err := trace(t, "a", Step{ID: "a", Action: text, Parents: []string{text}}).WriteDOT(&dot); err != nil {
		t.Fatal(err)
	}
	// Graphviz reads \\ as a backslash, \" as a quote and &amp; as an ampersand.
	const want = `x\\nwarrant 1\\r\\x1b\\u202e&amp;#10;\\\\N\\\"]`
	if strings.Count(dot.String(), want) != 2 {
		t.Error(dot.String())
	}
}
