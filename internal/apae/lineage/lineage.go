// Package lineage answers APAE's provenance queries over recorded tokens.
package lineage

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/warrant-ca/wcad/internal/apae/ect"
)

// MaxAncestors bounds the tokens that one token may rest on.
const MaxAncestors = 10000

// A Step is one token of a lineage.
type Step struct {
	ID              string    `json:"jti"`
	Agent           string    `json:"agent_id"`
	Action          string    `json:"exec_act"`
	At              time.Time `json:"at"`
	Parents         []string  `json:"par"`
	Input           string    `json:"inp_hash,omitempty"`
	Output          string    `json:"out_hash,omitempty"`
	Transformations []string  `json:"transformations,omitempty"`
	Classification  string    `json:"data_classification,omitempty"`
	// Source is where the step got data from. Warrant is 0 unless a layer delivered it.
	Source  string  `json:"source,omitempty"`
	Warrant float64 `json:"warrant"`
	// Verified says that the token reaches the level asked for.
	Verified bool `json:"verified"`
}

// A Lineage is a token with all that it rests on.
type Lineage struct {
	Token           string   `json:"jti"`
	Agents          []string `json:"agents"`
	Sources         []string `json:"sources"`
	Transformations []string `json:"transformations"` // earliest first
	// Complete says that every parent is there and verified, and none is out of order.
	Complete bool     `json:"complete"`
	Faults   []string `json:"faults"`
	// Warrant is the least of the sources'. It is 0 with no source, or if incomplete.
	Warrant float64 `json:"warrant"`
	Steps   []Step  `json:"steps"` // parents before children
}

// Trace walks from a token to its roots. It calls find once for each token.
func Trace(id string, find func(id string) (Step, bool)) (*Lineage, error) {
	w := walker{find: find, seen: map[string]*visit{}, Lineage: Lineage{Token: id, Transformations: []string{}, Faults: []string{}}}
	if w.visit(id) == nil {
		return nil, fmt.Errorf("no token has the jti %.80s", id)
	}
	if w.found > MaxAncestors+1 {
		return nil, fmt.Errorf("%s has more than %d ancestors", id, MaxAncestors)
	}
	agents, sources := map[string]bool{}, map[string]bool{}
	w.Warrant = 1
	for _, step := range w.Steps {
		agents[step.Agent] = true
		if step.Verified {
			w.Transformations = append(w.Transformations, step.Transformations...)
		}
		if step.Source != "" {
			sources[step.Source], w.Warrant = true, min(w.Warrant, step.Warrant)
		}
	}
	w.Agents, w.Sources = slices.Sorted(maps.Keys(agents)), append([]string{}, slices.Sorted(maps.Keys(sources))...)
	if w.Complete = len(w.Faults) == 0; !w.Complete || len(sources) == 0 {
		w.Warrant = 0
	}
	return &w.Lineage, nil
}

type walker struct {
	Lineage
	find  func(string) (Step, bool)
	seen  map[string]*visit // nil for a token that is missing
	found int
}

type visit struct {
	at   time.Time
	done bool
}

func (w *walker) visit(id string) *visit {
	if v, seen := w.seen[id]; seen || w.found > MaxAncestors+1 {
		return v
	}
	step, ok := w.find(id)
	if w.seen[id] = nil; !ok {
		return nil
	}
	v := &visit{at: step.At}
	w.seen[id] = v
	w.found++
	if !step.Verified {
		w.fault("%s is not verified", id)
	}
	for _, parentID := range step.Parents {
		switch parent := w.visit(parentID); {
		case parent == nil:
			w.fault("%s, a parent of %s, is missing", parentID, id)
		case !parent.done:
			w.fault("%s is its own ancestor", parentID)
		case parent.at.Sub(step.At) > ect.Skew:
			w.fault("%s is younger than its child %s", parentID, id)
		}
	}
	v.done, w.Steps = true, append(w.Steps, step)
	return v
}

func (w *walker) fault(format string, ids ...any) {
	w.Faults = append(w.Faults, fmt.Sprintf(format, ids...))
}
