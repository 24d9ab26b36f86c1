// Package chaos is the schedule of injected faults: a function of a run's seed
// and a call's index, and of nothing else.
package chaos

import (
	"encoding/binary"
	"errors"
	"net/http"
	"time"

	"lukechampine.com/blake3"
)

// Version names the schedule that Draw implements.
const Version = 1

const (
	million    = 1_000_000
	maxDelayMS = 250
)

// A Fault is what befalls a call. The empty Fault is none.
type Fault string

// The faults.
const (
	Timeout Fault = "timeout"
	Drop    Fault = "drop"
	Corrupt Fault = "corrupt"
	Latency Fault = "latency_sim"
)

// Fails reports whether the call ends without an answer.
func (f Fault) Fails() bool { return f != "" && f != Latency }

// Explain returns what an agent is told of a fault that fails its call.
func (f Fault) Explain() (status int, detail string) {
	if status = http.StatusBadGateway; f == Timeout {
		status = http.StatusGatewayTimeout
	}
	return status, "the run's fault schedule gave this call the fault " + string(f)
}

// Rates are in calls per million. The zero Rates inject nothing.
type Rates struct {
	Corrupt uint32 `json:"corrupt_per_million"`
	Drop    uint32 `json:"drop_per_million"`
	Latency uint32 `json:"latency_sim_per_million"`
	Timeout uint32 `json:"timeout_per_million"`
}

// Check refuses rates that ask for more faults than calls.
func (r Rates) Check() error {
	if uint64(r.Corrupt)+uint64(r.Drop)+uint64(r.Latency)+uint64(r.Timeout) > million {
		return errors.New("the rates of faults are per million calls, and add up to more")
	}
	return nil
}

// Draw returns the fault of a run's call and, for Latency, its delay.
func (r Rates) Draw(seed, index uint64) (Fault, time.Duration) {
	if r == (Rates{}) {
		return "", 0
	}
	sum := blake3.Sum256(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64([]byte("wcad-chaos-v1"), seed), index))
	switch draw := uint32(binary.BigEndian.Uint64(sum[:]) % million); {
	case draw < r.Timeout:
		return Timeout, 0
	case draw < r.Timeout+r.Drop:
		return Drop, 0
	case draw < r.Timeout+r.Drop+r.Corrupt:
		return Corrupt, 0
	case draw < r.Timeout+r.Drop+r.Corrupt+r.Latency:
		return Latency, time.Duration(1+binary.BigEndian.Uint64(sum[8:])%maxDelayMS) * time.Millisecond
	}
	return "", 0
}
