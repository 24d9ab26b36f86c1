// Package apae enforces the Assurance Profiles for Agent Ecosystems for a
// provenance layer.
//
// An [Engine] decides in steps. Each step looks at the state and writes what it
// decided into a [Record]; the layer logs the record, and hands it to
// [Engine.Apply], which alone changes the state. At start the layer hands Apply
// the records of its log, so a restart changes no decision.
package apae

import (
	"time"

	"github.com/warrant-ca/wcad/internal/apae/ect"
	"github.com/warrant-ca/wcad/provenance/assurance"
)

// A need is a cell of the draft's table.
type need int

const (
	off         need = iota
	optional         // off unless the policy turns it on
	recommended      // on unless the policy turns it off
	required
)

// A row is what the draft's table asks of one profile. The layer keeps its ledger
// and demands agreements under all three.
type row struct {
	level        ect.Level
	scoring      need // with its thresholds
	quarantine   need
	verification need // of behaviour: periodic if recommended, continuous if required
	gates        need // on critical paths, or if required on every consequential action
	provenance   need
	checkpoints  need
	window       time.Duration // in which a compliance check is fresh
}

func rowOf(p assurance.Profile) row {
	switch p {
	case assurance.Relaxed:
		return row{ect.L1, optional, optional, off, optional, off, optional, time.Hour}
	case assurance.Standard:
		return row{ect.L2, recommended, recommended, recommended, recommended, optional, required, time.Hour}
	}
	return row{ect.L3, required, required, required, required, required, required, 5 * time.Minute}
}
