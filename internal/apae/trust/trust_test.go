package trust

import (
	"testing"
	"time"

	"pgregory.net/rapid"
)

// A bench is a table, one peer and a clock.
type bench struct {
	*Table
	peer Peer
	now  time.Time
}

func at(score float64) *bench {
	b := &bench{NewTable(Defaults()), Peer{Subject{"example.com", "b", Agent}, "key", 0.5}, time.Date(2026, 3, 1, 12, 0, 0, 0, time.UTC)}
	b.Apply(Change{Event: Restored, Score: score, Subject: b.peer.Subject}, b.now)
	return b
}

func (b *bench) see(event Event, times int) (last Change) {
	for range times {
		if c, ok := b.Observe(b.peer, event, true, b.now); ok {
			b.Apply(c, b.now)
			last = c
		}
	}
	return last
}

func (b *bench) score() float64 { return b.Standing(b.peer, b.now).Score }

func (b *bench) want(t *testing.T, score float64) {
	t.Helper()
	if got := b.score(); got != score {
		t.Fatalf("the score is %v, want %v", got, score)
	}
}

func TestTheSevenEventsMoveAScoreAsTheDraftsTableSays(t *testing.T) {
	for event, want := range map[Event]float64{
		TaskSuccess: 0.83, TaskPartial: 0.825, TaskFailure: 0.656, TaskTimeout: 0.656,
		RollbackTriggered: 0.656, PolicyViolation: 0.5248, AttestationInvalid: 0.5248,
	} {
		b := at(0.82)
		b.see(event, 1)
		b.want(t, want)
	}
}

func TestAHundredSuccessesReachTheTopButNotWithinADay(t *testing.T) {
	b := at(0.5)
	b.see(TaskSuccess, 100)
	b.want(t, 0.6)
	b.now = b.now.Add(day - time.Second) // past midnight
	b.see(TaskSuccess, 1)
	b.want(t, 0.6)
	for range 5 {
		b.now = b.now.Add(day)
		b.see(TaskSuccess, 20)
	}
	b.want(t, 1)
}

func TestDecayStartsAfterAWeekAndLowersOnlyAHighScore(t *testing.T) {
	for _, c := range []struct {
		from float64
		days int
		want float64
	}{{0.82, 7, 0.82}, {0.82, 8, 0.81}, {0.82, 17, 0.72}, {0.82, 400, 0.5}, {0.3, 400, 0.3}} {
		b := at(c.from)
		b.now = b.now.Add(time.Duration(c.days) * day)
		b.want(t, c.want)
	}
}

func TestConfidenceFollowsTheInteractions(t *testing.T) {
	for n, want := range map[int]string{0: "low", 9: "low", 10: "medium", 99: "medium", 100: "high", 147: "high"} {
		b := at(0.5)
		if b.see(TaskSuccess, n); b.Standing(b.peer, b.now).Confidence().String() != want {
			t.Errorf("%d interactions do not give %s confidence", n, want)
		}
	}
}

func TestAnAssertionCountsForOneHopAndUntilADirectObservation(t *testing.T) {
	b := at(0.1)
	b.peer.Initial = 0.1
	hear := func(score, asserter float64, hops int) {
		if c, ok := b.Hear(b.peer, score, asserter, hops, b.now); ok {
			b.Apply(c, b.now)
		}
	}
	hear(1, 1, 1)
	b.want(t, 0.1)
	hear(0.82, 0.4, 0)
	b.want(t, 0.164)
	hear(0.2, 0.4, 0) // the maximum stands
	b.want(t, 0.164)
	hear(1, 1, 0) // the daily cap holds
	b.want(t, 0.2)
	b.now = b.now.Add(day)
	b.see(TaskSuccess, 1)
	hear(1, 1, 0)
	b.want(t, 0.11)
}

func TestQuarantinesDoubleToAWeekAndEndInTheInitialScore(t *testing.T) {
	b := at(0.5)
	for _, hours := range []int{1, 2, 4, 8, 16, 32, 64, 128, 168, 168} {
		length := time.Duration(hours) * time.Hour
		if c := b.see(PolicyViolation, 2); c.Score != 0.2048 || c.Revoked || c.Quarantine != nil {
			t.Fatalf("above both floors: %+v", c)
		}
		if c := b.see(PolicyViolation, 5); c.Score != 0.131072 || !c.Revoked || c.Quarantine.Until.Sub(b.now) != length {
			t.Fatalf("got %+v %+v, want %d hours", c, c.Quarantine, hours)
		}
		b.now = b.now.Add(length - 1)
		if _, quarantined := b.Quarantined(b.peer, b.now); !quarantined {
			t.Fatal("it ended early")
		}
		b.now = b.now.Add(1)
		b.want(t, 0.5)
	}
	if Duration(1000) != 168*time.Hour {
		t.Error(Duration(1000))
	}
}

func TestAQuarantineAndItsCountFollowTheKey(t *testing.T) {
	b := at(0.16)
	b.see(TaskFailure, 1)
	b.peer.ID = "renamed"
	if _, quarantined := b.Quarantined(b.peer, b.now); !quarantined {
		t.Fatal("a new name escaped")
	}
	if _, quarantined := b.Quarantined(Peer{Subject: b.peer.Subject}, b.now); quarantined {
		t.Fatal("one with no key was caught")
	}
	b.now = b.now.Add(time.Hour)
	if c := b.see(PolicyViolation, 3); c.Quarantine.Count != 2 {
		t.Fatalf("got %+v", c.Quarantine)
	}
}

func TestNoEventsGainMoreThanTheCapOrLeaveTheScale(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		b := at(0.5)
		var gains []Gain
		for range rapid.IntRange(1, 200).Draw(t, "events") {
			b.now = b.now.Add(time.Duration(rapid.IntRange(0, 180).Draw(t, "minutes")) * time.Minute)
			before := b.score()
			b.see(rapid.SampledFrom([]Event{TaskSuccess, TaskSuccess, TaskSuccess, TaskPartial, TaskFailure}).Draw(t, "event"), 1)
			b.Table = NewTable(Defaults(), b.Rows()...) // a snapshot loses nothing
			gains = append(gains, Gain{b.now, max(0, b.score()-before)})
			sum := 0.0
			for _, g := range gains {
				if b.now.Sub(g.At) < day {
					sum += g.Amount
				}
			}
			if sum > 0.1+1e-6 || b.score() < 0 || b.score() > 1 {
				t.Fatalf("gained %v in a day, to %v", sum, b.score())
			}
		}
	})
}
