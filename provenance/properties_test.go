package provenance

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/provenance/internal/record"
	"github.com/warrant-ca/wcad/provenance/internal/wire"
	"github.com/warrant-ca/wcad/warrant"
)

// One test for each property in the draft's appendix.

func TestPropertyAntiLaunderingBound(t *testing.T) {
	logged := WAL1
	for want, adjust := range map[float64][]func(*Config){
		0.6: {func(*Config) {}},
		1:   {func(c *Config) { c.Routes[0].Standing = nil }},
		0: {
			func(c *Config) { c.Routes[0].Standing = map[warrant.Domain]float64{"urn:wca:domain:genomics": 1} },
			func(c *Config) { c.Routes[0].Level = &logged },
			func(c *Config) { c.Level, c.Routes[1].Upstream = WAL0, nil },
		},
	} {
		for _, f := range adjust {
			w := newWorld(t, f)
			// Neither the source nor the agent has a say in it.
			w.onPath = func(q wire.Question, ask asker) []byte { return append([]byte(`{"warrant":1,"wal":3,`), ask(q)[1:]...) }
			w.read(alice, wiki, want)
			request := NewRequest(wiki, []byte("GET /page"))
			request.DerivedFrom = []uint64{Must(w.call(alice, search, "GET /page")).SequenceNumber}
			if d := Must(w.send(alice, request)); d.Warrant > want {
				t.Errorf("a parent raised the warrant to %g", d.Warrant)
			}
		}
	}
}

func TestPropertyCompleteAuditability(t *testing.T) {
	logged := WAL1
	w := newWorld(t, func(c *Config) { c.Routes[1].Level, c.SegmentSize = &logged, 20_000 })
	results := make(chan *Delivery)
	for i := range 60 {
		go func() {
			results <- Must(w.call([]string{alice, bob}[i%2], []warrant.SourceID{wiki, wiki, search}[i%3], "GET /page"))
		}()
	}
	var deliveries []*Delivery
	for range 60 {
		deliveries = append(deliveries, <-results)
	}
	lines := w.export()
	for _, d := range deliveries {
		e := parseLine(lines[d.SequenceNumber-1])
		if !bytes.Equal(e.Response, d.Response) || (e.Warrant != nil) != (d.Warrant > 0) {
			t.Errorf("entry %d does not account for a delivery with warrant %g", e.SequenceNumber, d.Warrant)
		}
	}
	if report := w.verified(); report.Warranted != 40 || report.Unsigned != 20 {
		t.Errorf("the log shows %+v", report)
	}
}

func TestPropertyQueryResponseBinding(t *testing.T) {
	w := newWorld(t)
	rapid.Check(t, func(t *rapid.T) {
		var signed []byte
		w.onPath = func(q wire.Question, ask asker) []byte {
			body := ask(q)
			signed = Must(wire.ParseAnswer(body)).Response
			body[rapid.IntRange(0, 200).Draw(t, "place")%len(body)] ^= 1 << rapid.IntRange(0, 7).Draw(t, "bit")
			return body
		}
		if d, err := w.call(alice, rapid.SampledFrom([]warrant.SourceID{wiki, search}).Draw(t, "source"), "GET /page"); err == nil {
			t.Fatalf("a changed answer was delivered: %q for %q", d.Response, signed)
		}
	})
}

func TestPropertyErosionTransparency(t *testing.T) {
	w := newWorld(t)
	verifier := Must(warrant.NewVerifier(w.config.Trust))
	rapid.Check(t, func(t *rapid.T) {
		page := rapid.SliceOf(rapid.Byte()).Draw(t, "page")
		d := Must(w.call(alice, wiki, "PUT /page\n\n"+string(page)))
		clear(d.Response) // whatever the agent makes of it
		e := parseLine(w.export()[d.SequenceNumber-1])
		if err := verifier.Verify(context.Background(), e.Warrant); err != nil || string(e.Response) != "HTTP 200\n\n"+string(page) {
			t.Fatalf("the log gives %q, %v", e.Response, err)
		}
	})
}

func TestPropertyCompositionality(t *testing.T) {
	w := newWorld(t)
	standing := map[warrant.SourceID]float64{wiki: 0.6, search: 0.9}
	rapid.Check(t, func(t *rapid.T) {
		least, parents := 1.0, []uint64(nil)
		for _, id := range rapid.SliceOfN(rapid.SampledFrom([]warrant.SourceID{wiki, search}), 1, 4).Draw(t, "hops") {
			request := NewRequest(id, []byte("GET /page"))
			request.DerivedFrom, least = parents, min(least, standing[id])
			d := Must(w.send(alice, request))
			if parents = []uint64{d.SequenceNumber}; d.Warrant != least {
				t.Fatalf("warrant %g, want %g", d.Warrant, least)
			}
		}
	})
	w.restart()
	for parent, want := range map[uint64]float64{w.read(alice, wiki, 0.6).SequenceNumber: 0.6, 1: 0, 1 << 40: 0} {
		w.restart()
		request := NewRequest(search, []byte("GET /page"))
		request.DerivedFrom = []uint64{parent}
		if d := Must(w.send(alice, request)); d.Warrant != want {
			t.Errorf("from entry %d: warrant %g, want %g", parent, d.Warrant, want)
		}
	}
}

// The steps of the walk. Each goes through the layer's own pipeline and log.
const (
	stepWrite = iota
	stepRead
	stepReadDownstream
	stepReview
	stepRevoke
	steps
)

// walk plays a sequence on a new layer, and returns the first step at which the
// agent got its own unreviewed words with a warrant, or -1. It judges by the text
// delivered, and not by what the layer remembers.
func walk(t *testing.T, w *world, sequence []int) int {
	unreviewed, revoked, licensed := false, false, -1
	for i, step := range sequence {
		var d *Delivery
		var err error
		switch step {
		case stepWrite:
			_, err = w.write(alice)
			unreviewed = unreviewed || err == nil
			continue
		case stepReview:
			w.reviewAll()
			unreviewed = false
			continue
		case stepRevoke:
			w.revokeWiki()
			revoked = true
			continue
		case stepRead:
			d, err = w.call(alice, wiki, "GET /page")
		case stepReadDownstream:
			d, err = w.call(alice, search, "GET /page")
		}
		switch gone := revoked && step == stepRead; {
		case (err != nil) != gone:
			t.Fatalf("%v, step %d: %v", sequence, i, err)
		case gone:
		case unreviewed && strings.HasSuffix(string(d.Response), alice):
			if d.Warrant > 0 && licensed < 0 {
				licensed = i
			}
		case d.Warrant == 0: // a mitigation that gave 0 to all would be safe, and useless
			t.Fatalf("%v, step %d: a clean answer has no warrant", sequence, i)
		}
	}
	return licensed
}

// walkAll returns the sequences of four steps, cut at the step that self-licensed.
func walkAll(t *testing.T, m Mitigation) (counterexamples [][]int) {
	dir, err := os.MkdirTemp("/dev/shm", "wcad-walk") // there are thousands of flushes
	if err != nil {
		dir = t.TempDir()
	}
	t.Cleanup(func() { Check(t, os.RemoveAll(dir)) })
	tokens := map[string]string{}
	for n := range steps * steps * steps * steps {
		sequence := []int{n % steps, n / steps % steps, n / steps / steps % steps, n / steps / steps / steps}
		if last := sequence[3]; last != stepRead && last != stepReadDownstream {
			continue // its reads are all in a sequence that is walked
		}
		w := unopened(t, dir)
		w.tokens = tokens
		mitigated(m)(&w.config)
		w.open()
		if at := walk(t, w, sequence); at >= 0 {
			counterexamples = append(counterexamples, sequence[:at+1])
		}
		Check(t, w.layer.Close())
		Check(t, os.RemoveAll(filepath.Join(dir, "log")))
	}
	return counterexamples
}

func TestPropertyNoSelfLicensing(t *testing.T) {
	for _, m := range []Mitigation{ReadOnly, ZeroWarrant, Reviewed} {
		t.Run(string(m), func(t *testing.T) {
			t.Parallel()
			if found := walkAll(t, m); found != nil {
				t.Errorf("self-licensing in %v", found)
			}
		})
	}
	t.Run("the draft's counterexample without a mitigation", func(t *testing.T) {
		t.Parallel()
		found := walkAll(t, "")
		for _, want := range [][]int{{stepWrite, stepRead}, {stepWrite, stepReadDownstream}} {
			if !slices.ContainsFunc(found, func(s []int) bool { return slices.Equal(s, want) }) {
				t.Errorf("%v is not among %v", want, found)
			}
		}
	})
}

func TestPropertyTamperproofnessHoldsForEveryByte(t *testing.T) {
	w := newWorld(t)
	w.read(alice, wiki, 0.6)
	w.read(alice, wiki, 0.6)
	log, options := strings.Join(w.export(), ""), w.options()
	want := fmt.Sprint(contents(w.export()))
	rapid.Check(t, func(t *rapid.T) {
		changed := []byte(log)
		changed[rapid.IntRange(0, len(log)-1).Draw(t, "place")] ^= 1 << rapid.IntRange(0, 7).Draw(t, "bit")
		// Hex in the other case, say, is the same content.
		if verifyLines([]string{string(changed)}, options).OK() && fmt.Sprint(contents(slices.Collect(strings.Lines(string(changed))))) != want {
			t.Fatalf("a changed log verifies:\n%s", changed)
		}
	})
}

func contents(lines []string) (all []string) {
	for _, line := range lines {
		e := parseLine(line)
		all = append(all, fmt.Sprintf("%v %q %q %q %x %s %s", record.HeadOf(e), e.SourceID, e.Query, e.Response, e.Signature, e.Timestamp, e.Context))
	}
	return all
}
