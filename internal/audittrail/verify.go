// Package audittrail verifies an export of the operators' audit trail, against
// itself and against the heads in the transparency log.
package audittrail

import (
	"errors"
	"fmt"
	"io"

	"github.com/warrant-ca/wcad/internal/jsonl"
	"github.com/warrant-ca/wcad/internal/strictjson"
	"github.com/warrant-ca/wcad/internal/translog"
	"github.com/warrant-ca/wcad/registry"
)

const maxEventSize = 256 << 10

// A Report describes a trail that verified.
type Report struct {
	Events int64 `json:"events"`
	// Anchored is the last event whose hash the log holds; it vouches for all before.
	Anchored int64 `json:"anchored"`
	// Lost lists the ranges of events that a restore lost, as the trail itself declares.
	Lost []string `json:"lost,omitempty"`
}

// Heads returns the trail's heads in a log's mirror, in order.
func Heads(mirrorDir string) (heads []translog.AuditHead, err error) {
	err = translog.ReadMirror(mirrorDir, func(data []byte) error {
		leaf, err := translog.ParseLeaf(data)
		if leaf.AuditHead != nil {
			heads = append(heads, *leaf.AuditHead)
		}
		return err
	})
	if err == nil && len(heads) == 0 {
		err = fmt.Errorf("%s holds no head of the audit trail; run wcad monitor first", mirrorDir)
	}
	return heads, err
}

// Verify checks an export's hash chain, and that it has each of the heads.
func Verify(export io.Reader, heads []translog.AuditHead) (Report, error) {
	v := verifier{heads: heads}
	for in := jsonl.NewReader(export, maxEventSize); ; {
		batch, err := in.Next()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return Report{}, err
		}
		for _, document := range batch {
			if err := v.add(document.Data); err != nil {
				return Report{}, fmt.Errorf("line %d: %w", document.Line, err)
			}
		}
	}
	switch {
	case v.report.Events == 0:
		return Report{}, errors.New("the export is empty")
	case len(v.heads) > 0:
		return Report{}, fmt.Errorf("the export ends at event %d, but the log knows event %d: it is cut short, or older than the mirror",
			v.last.Sequence, v.heads[len(v.heads)-1].Sequence)
	case len(heads) > 0 && v.report.Anchored < v.lastGap: // or anyone could cut the trail, and declare the rest lost
		return Report{}, fmt.Errorf("event %d declares events lost, but the log does not vouch for it: it is forged, or newer than the mirror", v.lastGap)
	}
	return v.report, nil
}

type verifier struct {
	heads   []translog.AuditHead // those not yet reached
	last    registry.Event
	lastGap int64 // the last event that declared a loss
	report  Report
}

func (v *verifier) add(data []byte) error {
	var e registry.Event
	if err := strictjson.Unmarshal(data, &e); err != nil {
		return err
	}
	declaredGap := e.Action == registry.ActionRecover && e.Sequence > v.last.Sequence+1 &&
		e.Subject == fmt.Sprintf("%d-%d", v.last.Sequence+1, e.Sequence-1)
	switch {
	case e.Version != registry.EventVersion:
		return fmt.Errorf("the event has version %d; this wcad reads %d", e.Version, registry.EventVersion)
	case e.Hash != e.Digest():
		return fmt.Errorf("event %d has been altered", e.Sequence)
	case declaredGap:
		v.report.Lost, v.lastGap = append(v.report.Lost, e.Subject), e.Sequence
	case e.Sequence != v.last.Sequence+1 || e.Previous != v.last.Hash:
		return fmt.Errorf("event %d does not follow event %d", e.Sequence, v.last.Sequence)
	}
	for ; len(v.heads) > 0 && v.heads[0].Sequence <= e.Sequence; v.heads = v.heads[1:] {
		if head := v.heads[0]; head.Sequence == e.Sequence && head.Hash == e.Hash {
			v.report.Anchored = e.Sequence
		} else if head.Sequence == e.Sequence || !declaredGap {
			return fmt.Errorf("event %d is not the one whose hash is in the log", head.Sequence)
		}
	}
	v.last = e
	v.report.Events++
	return nil
}
