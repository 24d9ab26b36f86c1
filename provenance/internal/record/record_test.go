package record

import (
	"encoding/json"
	"reflect"
	"testing"
	"time"

	"github.com/warrant-ca/wcad/internal/apae"
	"github.com/warrant-ca/wcad/internal/apae/trust"
	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/internal/strictjson"
)

func TestEveryMemberIsWrittenCanonicallyAndReadBack(t *testing.T) {
	key := PublicKey(NewKey())
	assured := &apae.Record{Changes: []trust.Change{{Event: trust.TaskSuccess, Gain: 0.01, Score: 0.51, Subject: trust.Subject{Domain: "d", ID: "agent", Kind: trust.Agent}}}}
	full := Context{
		"agent", &AgentProof{key, []byte{1}, "now"}, &Anchor{key, [][]byte{{2}}, []byte{3}}, assured, []uint64{4}, Delivered,
		time.Date(2026, 2, 12, 14, 30, 0, 5000, time.UTC), "00", &Pruning{Head{"ab", 6}, nil, []Unreviewed{{"agent", 7, "source"}}},
		"reason", 8, "cd", &Review{"evidence", "reviewer", 9},
		&Run{"run", 11, &Step{"a", true, "r", "t"}, &Terms{Seed: "12"}, &Verdict{Index: 13, Standing: &Standing{Receipts: 14}}}, 10, 2, new(0.5), true,
	}
	text := Must(json.Marshal(full))
	if got, err := Parse(text); err != nil || !reflect.DeepEqual(got, full) || !strictjson.IsCanonical(text) {
		t.Errorf("%s reads as %+v, %v", text, got, err)
	}
}
