package translog

import (
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"

	formats "github.com/transparency-dev/formats/log"
	formatsnote "github.com/transparency-dev/formats/note"
	"github.com/transparency-dev/merkle/proof"
	"github.com/transparency-dev/merkle/rfc6962"

	"github.com/warrant-ca/wcad/internal/pki/pkitest"
)

func poll(t *testing.T, m Monitor) (visited []int64, err error) {
	_, err = m.Poll(t.Context(), func(index int64, _ Leaf) error { visited = append(visited, index); return nil })
	return visited, err
}

func TestMonitorVisitsEachLeafOnceAcrossTiles(t *testing.T) {
	log, m := newMonitor(t)
	var all []int64
	for _, size := range []int{0, 1, 1, 255, 256, 257, 700, 5000} {
		log.show(statements("a", 0, size))
		log.tiles.Store(0)
		all = append(all, must(poll(t, m))...)
		if len(all) != size || m.Mirror.Tree() != log.view.Load().checkpoint.Tree || !slices.IsSorted(all) {
			t.Fatalf("at size %d, it has visited %d", size, len(all))
		}
	}
	if n := log.tiles.Load(); n > 2*18+1 {
		t.Errorf("%d requests for 18 bundles, their tiles and the one above", n)
	}
}

func TestMonitorRepeatsALeafWhoseVisitFailed(t *testing.T) {
	log, m := newMonitor(t)
	log.show(statements("a", 0, 3))
	_, err := m.Poll(t.Context(), func(int64, Leaf) error { return os.ErrClosed })
	if visited := must(poll(t, m)); !errors.Is(err, os.ErrClosed) || len(visited) != 3 {
		t.Errorf("after %v, it visited %v", err, visited)
	}
}

func TestMonitorKeepsEvidenceOfAForkThatOtherToolsVerify(t *testing.T) {
	for name, size := range map[string]int{"larger": 900, "as large": 600, "smaller": 400} {
		t.Run(name, func(t *testing.T) {
			log, m := newMonitor(t)
			honest := log.show(statements("a", 0, 600))
			must(poll(t, m))
			log.show(append(statements("a", 0, 300), statements("b", 300, size)...))
			for range 2 {
				if visited, err := poll(t, m); !errors.Is(err, ErrFork) || visited != nil {
					t.Fatalf("got %v, and visits to %v", err, visited)
				}
				log.view.Store(honest) // going back is no cure
			}

			var fork Fork
			check(t, json.Unmarshal(must(os.ReadFile(filepath.Join(m.Mirror.dir, forkFile))), &fork))
			verifier := must(formatsnote.NewVerifier(fork.VerifierKey))
			smaller, _, _, smallerErr := formats.ParseCheckpoint([]byte(fork.Smaller), m.Key.Name(), verifier)
			larger, _, _, largerErr := formats.ParseCheckpoint([]byte(fork.Larger), m.Key.Name(), verifier)
			check(t, errors.Join(smallerErr, largerErr))
			var path [][]byte
			for _, hash := range fork.Proof {
				path = append(path, hash[:])
			}
			check(t, proof.VerifyConsistency(rfc6962.DefaultHasher, smaller.Size, larger.Size, path, fork.Prefix[:], larger.Hash))
			if slices.Equal(fork.Prefix[:], smaller.Hash) {
				t.Error("the evidence shows no fork")
			}
		})
	}
}

func TestMonitorAccusesNobodyWithoutTwoSignatures(t *testing.T) {
	log, m := newMonitor(t)
	held := log.show(statements("a", 0, 300))
	must(poll(t, m))
	grown, forked := statements("a", 0, 600), newView(log.key, statements("b", 0, 600))
	for _, c := range []struct {
		name, want string
		alter      func(*view)
	}{
		{"a stale cache", "stale cache", func(v *view) { *v = *newView(log.key, grown[:200]) }},
		{"another key", "not signed by", func(v *view) { *v = *newView(pkitest.NewKey(), forked.leaves) }},
		{"false tiles", "inconsistent tile", func(v *view) { v.hashes = forked.hashes }},
		{"false entries", "not the one that the checkpoint covers", func(v *view) { v.leaves = forked.leaves }},
	} {
		c.alter(log.show(grown))
		visited, err := poll(t, m)
		if wantError(t, c.name, err, c.want); errors.Is(err, ErrFork) || visited != nil || m.Mirror.Tree() != held.checkpoint.Tree {
			t.Errorf("%s: got %v, and visits to %v", c.name, err, visited)
		}
	}
	log.show(grown)
	must(poll(t, m))
	m.Key = NewKey(pkitest.PublicKey(pkitest.NewKey()))
	_, err := poll(t, m)
	wantError(t, "another log in the same folder", err, "follows another log")
}
