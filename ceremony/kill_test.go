package ceremony

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/warrant-ca/wcad/ceremony/internal/token"
	"github.com/warrant-ca/wcad/warrant"
)

const victimVariable = "WCAD_TEST_VICTIM"

// A victim is a process that holds a ceremony, and kills itself after the first
// step that it has not been killed after before.
type victim struct {
	Dir, People, Module string
	Now                 time.Time
	Request             Request
	Survived            []string
}

func TestMain(m *testing.M) {
	if orders := os.Getenv(victimVariable); orders != "" {
		var v victim
		check(json.Unmarshal([]byte(orders), &v))
		archive := Archive{Dir: v.Dir, Now: func() time.Time { return v.Now }, afterStep: func(step string) {
			if !slices.Contains(v.Survived, step) {
				fmt.Print(step)
				check(must(os.FindProcess(os.Getpid())).Kill())
				select {}
			}
		}}
		must(Trial{archive, v.People, v.Module}.Hold(v.Request))
		return
	}
	m.Run()
}

// An interruption holds a ceremony and ends it after the first step that is not
// among those survived. It returns that step, or "" if the ceremony is complete.
type interruption func(r Request, survived []string) string

// sigkill interrupts a process of its own.
func (w *world) sigkill(r Request, survived []string) string {
	orders := must(json.Marshal(victim{w.Archive.Dir, w.People, w.Module, w.clock, r, survived}))
	process := exec.Command(must(os.Executable()))
	process.Env = append(os.Environ(), victimVariable+"="+string(orders), "GORACE=atexit_sleep_ms=0")
	var stderr bytes.Buffer
	process.Stderr = &stderr
	step, err := process.Output()
	if err != nil && process.ProcessState.Exited() {
		w.t.Fatalf("%s did not resume after %q: %v\n%s", r.Kind, survived, err, &stderr)
	}
	return string(step)
}

// abort interrupts by a panic, which is quicker.
func (w *world) abort(r Request, survived []string) string {
	return w.cutShort(r, func(step string) bool { return !slices.Contains(survived, step) })
}

func (w *world) cutShort(r Request, after func(step string) bool) (last string) {
	trial := w.Trial
	trial.Archive.afterStep = func(step string) {
		if after(step) {
			last = step
			panic(step)
		}
	}
	defer func() {
		if last != "" {
			_ = recover()
		}
	}()
	must(trial.Hold(r))
	return ""
}

// failAfter holds a ceremony as far as that step.
func (w *world) failAfter(step string, r Request) {
	w.t.Helper()
	if w.cutShort(r, func(reached string) bool { return reached == step }) != step {
		w.t.Fatalf("the step %q was not reached", step)
	}
}

func TestEveryCeremonyResumesAfterAKillAtEachStep(t *testing.T) {
	const (
		approving = "plan drafted, plan written, approvals kept, "
		dealing   = "shares dealt, share written, confirmations kept, "
		blank     = "blank token claimed, token initialised, user PIN set, "
		generate  = "key generated, unfinished key discarded, key locked in, "
		marking   = "ceremony marked, "
		remarking = marking + "earlier mark removed, "
		writing   = "outputs written, transcript written"
	)
	w := newWorld(t)
	through := func(interrupt interruption, r Request, want string, between func(string)) *Transcript {
		t.Helper()
		w.clock = w.clock.Add(time.Hour)
		var steps []string
		for step := interrupt(r, steps); step != ""; step = interrupt(r, steps) {
			steps = append(steps, step)
			between(step)
		}
		if got := strings.Join(steps, ", "); got != want {
			t.Errorf("%s was killed after\n%s, want\n%s", r.Kind, got, want)
		}
		w.wantNoSecretsOnDisk()
		return must(w.Archive.Latest())
	}
	nothing := func(string) {}

	root := through(w.sigkill, rootRequest(), approving+dealing+blank+generate+"transcript signed, "+marking+"backup written, "+writing, nothing)
	through(w.abort, domainRequest("health"), approving+"transcript signed, "+remarking+writing, nothing)

	old := w.secret(root.record.subject().Quorum)
	changed := map[string]bool{}
	through(w.sigkill, Request{Kind: Reshare, Custodians: people("dee", "eve", "fay")},
		approving+dealing+"transcript signed, SO PIN changed, user PIN changed, "+remarking+"backup written, "+writing,
		func(step string) {
			changed[step] = true
			// The token always opens for the old quorum, or for one that has confirmed.
			holder := old
			if changed["user PIN changed"] {
				holder = w.secret(must(must(w.Archive.open()).journal()).Signed.subject().Quorum)
			}
			if err := w.withKey(root.record.subject(), holder, func(*token.Key) {}); err != nil {
				t.Errorf("after %q no quorum opens the token: %v", step, err)
			}
			if step == "SO PIN changed" {
				_, err := w.Archive.Cancel(false)
				wantRefusal(t, err, "run it again to finish")
				w.clock = w.clock.AddDate(0, 1, 0) // the plan expires, and must still finish
			}
		})

	w.destroyTokens()
	through(w.abort, Request{Kind: Restore}, approving+blank+"key restored, unfinished key discarded, transcript signed, "+marking+writing, nothing)
	through(w.abort, Request{Kind: Rollover, Name: "root-2"},
		approving+dealing+blank+generate+"transcript signed, "+remarking+"backup written, "+writing, nothing)

	signing := approving + "transcript signed, " + remarking + writing
	through(w.abort, Request{Kind: Revoke, Name: "health", Reason: warrant.OperatorDecision}, signing, nothing)
	last := through(w.abort, Request{Kind: CRL}, signing, nothing)
	if chain, err := Audit(&root.Publications()[0].Root.JSON, w.path(last, transcriptFile)); err != nil || len(chain) != 7 {
		t.Errorf("%d transcripts, %v", len(chain), err)
	}
	if crl, _ := status(last.Publications()[0]); crl.Number.Int64() != 6 {
		t.Errorf("six ceremonies left CRL number %d", crl.Number)
	}
	if tokens := must(os.ReadDir(w.hsm.Tokens)); len(tokens) != 2 {
		t.Errorf("there are %d tokens, want one for each root", len(tokens))
	}
}

func TestAReshareWhoseTokenDiesIsCancelledAndRestored(t *testing.T) {
	w := newWorld(t)
	w.holdRoot()
	w.failAfter("user PIN changed", Request{Kind: Reshare, Custodians: people("dee", "eve")})
	w.destroyTokens()
	if _, err := w.run(); err == nil || !strings.Contains(err.Error(), "token not found") {
		t.Errorf("got %v", err)
	}
	must(w.Archive.Cancel(true))
	if got := w.hold(Request{Kind: Restore}).record.Approvals[0].Custodian; got != "ann" {
		t.Errorf("restored by %s", got)
	}
}

func TestAnInterruptedRestoreLeavesTheOriginalTokenAlone(t *testing.T) {
	w := newWorld(t)
	root := w.holdRoot().record.subject()
	away := t.TempDir() + "/tokens"
	check(os.CopyFS(away, os.DirFS(w.hsm.Tokens)))
	w.destroyTokens()
	w.failAfter("blank token claimed", Request{Kind: Restore})

	// The lost token turns up. It has the same label, and the same PINs.
	check(os.CopyFS(w.hsm.Tokens, os.DirFS(away)))
	if _, err := w.run(); err == nil || !strings.Contains(err.Error(), "left alone") {
		t.Errorf("got %v", err)
	}
	if err := w.withKey(root, w.secret(root.Quorum), func(*token.Key) {}); err != nil {
		t.Error(err)
	}
}

func TestAFileInTheWayIsNotOverwritten(t *testing.T) {
	w := newWorld(t)
	w.holdRoot()
	p := w.plan(Request{Kind: CRL})
	inTheWay := folder{path: p.Folder}.file("root.pem")
	check(os.WriteFile(inTheWay, []byte("mine"), 0o644))
	_, err := w.run(w.answers(p, "ann", "ben")...)
	if err == nil || !strings.Contains(err.Error(), "in the way") || !bytes.Equal(must(os.ReadFile(inTheWay)), []byte("mine")) {
		t.Fatalf("got %v", err)
	}
	check(os.Remove(inTheWay))
	if must(w.run()).Transcript == nil {
		t.Error("the ceremony did not finish")
	}
}

func TestACeremonyWhoseTranscriptWasMovedAwayIsNotTakenForOpen(t *testing.T) {
	w := newWorld(t)
	check(os.Remove(w.path(w.holdRoot(), transcriptFile)))
	if _, err := w.Archive.Cancel(false); err == nil || !strings.Contains(err.Error(), "put back a copy") {
		t.Errorf("got %v", err)
	}
}
