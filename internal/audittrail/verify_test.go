package audittrail

import (
	"bytes"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/internal/translog"
	"github.com/warrant-ca/wcad/registry"
)

type trail []registry.Event

func (t trail) with(sequence int64, action, subject string) trail {
	e := registry.Event{Version: registry.EventVersion, Sequence: sequence, Time: time.Unix(1e9, 0).UTC(), Action: action, Subject: subject}
	if len(t) > 0 {
		e.Previous = t[len(t)-1].Hash
	}
	e.Hash = e.Digest()
	return append(slices.Clone(t), e)
}

// upTo extends the trail with acts on a subject.
func (t trail) upTo(last int, subject string) trail {
	for len(t) < last {
		t = t.with(int64(len(t)+1), "act", subject)
	}
	return t
}

func (t trail) heads(indexes ...int) (heads []translog.AuditHead) {
	for _, i := range indexes {
		heads = append(heads, translog.AuditHead{Sequence: t[i].Sequence, Hash: t[i].Hash})
	}
	return heads
}

func (t trail) verify(heads []translog.AuditHead) string {
	var export bytes.Buffer
	for _, e := range t {
		export.Write(append(pkitest.Must(json.Marshal(e)), '\n'))
	}
	report, err := Verify(&export, heads)
	if err != nil {
		return err.Error()
	}
	return fmt.Sprintf("%+v", report)
}

func TestOnlyTheTrailThatTheLogKnowsVerifies(t *testing.T) {
	genuine := trail{}.upTo(6, "x")
	heads := genuine.heads(0, 2, 5)
	edited := slices.Clone(genuine)
	edited[3].Detail = "checked twice"
	rehashed := slices.Clone(edited)
	rehashed[3].Hash = rehashed[3].Digest()
	newer := slices.Clone(genuine)
	newer[0].Version++
	for _, c := range []struct {
		name          string
		trail         trail
		alone, logged string
	}{
		{"genuine", genuine, "Events:6 Anchored:0", "Events:6 Anchored:6"},
		{"newer than the mirror", genuine.upTo(8, "x"), "Events:8", "Events:8 Anchored:6"},
		{"empty", nil, "is empty", "is empty"},
		{"from a newer wcad", newer, "version 2", "version 2"},
		{"edited", edited, "event 4 has been altered", "event 4 has been altered"},
		{"edited and hashed anew", rehashed, "5 does not follow", "5 does not follow"},
		{"cut at the start", genuine[1:], "2 does not follow", "2 does not follow"},
		{"cut in the middle", slices.Concat(genuine[:3], genuine[4:]), "5 does not follow", "5 does not follow"},
		{"reordered", slices.Concat(genuine[:3], genuine[4:5], genuine[3:4], genuine[5:]), "5 does not follow", "5 does not follow"},
		// These take the log to tell.
		{"cut at the end", genuine[:5], "Events:5", "cut short"},
		{"rewritten", genuine[:3].upTo(6, "y"), "Events:6", "event 6 is not the one"},
		{"cut, and the rest declared lost", genuine[:3].with(9, registry.ActionRecover, "4-8"), "Lost:[4-8]", "does not vouch"},
	} {
		if alone, logged := c.trail.verify(nil), c.trail.verify(heads); !strings.Contains(alone, c.alone) || !strings.Contains(logged, c.logged) {
			t.Errorf("%s: alone %q, and with the log %q", c.name, alone, logged)
		}
	}
}

func TestALossThatTheLogVouchesForIsReported(t *testing.T) {
	before := trail{}.upTo(6, "x")
	recovered := before[:3].with(7, registry.ActionRecover, "4-6").with(8, "act", "x")
	heads := append(before.heads(2, 5), recovered.heads(4)...)
	if got := recovered.verify(heads); got != "{Events:5 Anchored:8 Lost:[4-6]}" {
		t.Error(got)
	}
	if got := slices.Delete(recovered, 2, 3).verify(heads); !strings.Contains(got, "does not follow") {
		t.Errorf("with the loss widened: %s", got)
	}
}
