package source

import (
	"sync"
	"time"
)

const (
	baselineMinutes = 60 // over which the usual volume is averaged
	warmUpMinutes   = 5  // before which nothing is usual yet
	quietVolume     = 10 // signatures a minute that a baseline never falls below
	unusualRatio    = 5
)

// Stats count what a Handler has done.
type Stats struct {
	Signed, Limited, Failed uint64
	// VolumeRatio is the signatures of this minute, or of the last if that had more,
	// over the usual number. It is 0 for the first five minutes.
	VolumeRatio float64
	// Unusual says that VolumeRatio is 5 or more.
	Unusual bool
}

// Stats returns the counts so far.
func (h *Handler) Stats() Stats {
	h.volume.mu.Lock()
	defer h.volume.mu.Unlock()
	h.volume.advance(h.config.Now())
	ratio := h.volume.ratio()
	return Stats{h.volume.total, h.limited.Load(), h.failed.Load(), ratio, ratio >= unusualRatio}
}

// volume holds each minute's signatures against a moving average of the minutes before.
type volume struct {
	mu             sync.Mutex
	total          uint64
	minute         time.Time // the start of the present one
	present, last  float64
	usual, minutes float64 // the average leaves out the last minute, so a burst cannot hide in it
}

// count reports whether this signature is the one that makes the volume unusual.
func (v *volume) count(now time.Time) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.advance(now)
	before := v.ratio()
	v.total++
	v.present++
	return before < unusualRatio && v.ratio() >= unusualRatio
}

func (v *volume) advance(now time.Time) {
	if v.minute.IsZero() {
		v.minute = now
	}
	passed := max(now.Sub(v.minute), 0).Truncate(time.Minute)
	for range int(min(passed, 24*time.Hour).Minutes()) {
		if v.minutes > 0 {
			v.usual += (v.last - v.usual) / min(v.minutes, baselineMinutes)
		}
		v.last, v.present, v.minutes = v.present, 0, v.minutes+1
	}
	v.minute = v.minute.Add(passed)
}

func (v *volume) ratio() float64 {
	if v.minutes < warmUpMinutes {
		return 0
	}
	return max(v.present, v.last) / max(v.usual, quietVolume)
}
