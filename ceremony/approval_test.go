package ceremony

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"
)

// rewrite saves a changed copy of an approval.
func rewrite(t *testing.T, path string, change func(*envelope)) string {
	var e envelope
	check(load(path, approvalFormat, &e))
	change(&e)
	return save(t, encode(e))
}

func save(t *testing.T, content []byte) string {
	path := filepath.Join(t.TempDir(), "file")
	check(os.WriteFile(path, content, 0o600))
	return path
}

func (w *world) wantOneMoreOf(missing ...string) {
	w.t.Helper()
	if p := must(w.run()); p.Transcript != nil || p.Needed != 1 || !slices.Equal(p.Missing, missing) {
		w.t.Fatalf("got %+v, want to wait for one of %s", p, missing)
	}
}

func TestApprovalsThatDoNotCountAreRefusedByNameAndTheOthersKept(t *testing.T) {
	w := newWorld(t)
	w.holdRoot()
	forCancelled := w.answers(w.plan(Request{Kind: CRL}), "ben")[0]
	must(w.Archive.Cancel(false))

	p := w.plan(Request{Kind: CRL})
	files := w.answers(p, "ann", "ben", "cy")
	ann, ben, cy := files[0], files[1], files[2]
	_, err := w.run(forCancelled, ann, ann)
	wantRefusal(t, err, "the approval of ben is for another plan")
	wantRefusal(t, err, "the approval of ann is given twice")
	w.wantOneMoreOf("ben", "cy")

	var ofCy envelope
	check(load(cy, approvalFormat, &ofCy))
	for words, file := range map[string]string{
		"the approval of ann is given twice":          w.answers(p, "ann")[0],
		"the approval of ben is not signed by their":  rewrite(t, cy, func(e *envelope) { e.Custodian = "ben" }),
		"the approval of ben was not made with their": rewrite(t, cy, func(e *envelope) { e.Custodian, e.Signature, e.Paper = "ben", "", true }),
		"the approval of cy is not signed by their":   rewrite(t, cy, func(e *envelope) { e.Signature = "" }),
		"the approval of cy was not made with their":  rewrite(t, cy, func(e *envelope) { e.Proof = nil }),
		"the approval of zed does not count":          rewrite(t, cy, func(e *envelope) { e.Custodian = "zed" }),
		"share in the approval of ben is damaged":     rewrite(t, ben, func(e *envelope) { e.Sealed = ofCy.Sealed }),
		"has dealt no shares":                         rewrite(t, ben, func(e *envelope) { e.Act = confirmation }),
		"this is a wcad plan, not a wcad approval":    filepath.Join(p.Folder, planFile),
		"use a newer wcad":                            rewrite(t, ben, func(e *envelope) { e.Format = "wcad-approval/2" }),
	} {
		_, err := w.run(file)
		wantRefusal(t, err, words)
	}
	w.wantOneMoreOf("ben", "cy")

	if done := must(w.run(cy)); done.Transcript == nil || len(done.Transcript.record.Approvals) != 2 {
		t.Errorf("got %+v", done)
	}
}

func TestApprovalsServeOnceEvenWithACopyOfTheArchive(t *testing.T) {
	w := newWorld(t)
	w.holdRoot()
	approvals := w.answers(w.plan(Request{Kind: CRL}), "ann", "ben")
	copied := filepath.Join(t.TempDir(), "copy")
	check(os.CopyFS(copied, os.DirFS(w.Archive.Dir)))

	done := must(w.run(approvals...))
	if _, err := os.Stat(filepath.Join(done.Folder, pendingDir)); !os.IsNotExist(err) {
		t.Errorf("the one-time key's folder is still there: %v", err)
	}
	_, err := w.run(approvals...)
	wantRefusal(t, err, "its approvals are spent")
	w.plan(Request{Kind: CRL})
	_, err = w.run(approvals...)
	wantRefusal(t, err, "is for another plan")

	w.Archive.Dir = copied
	_, err = w.run(approvals...)
	wantRefusal(t, err, "this archive is an old copy")
}

func TestAnExpiredPlanIsNeitherApprovedNorRun(t *testing.T) {
	w := newWorld(t)
	w.holdRoot()
	p := w.plan(Request{Kind: CRL, Expiry: time.Hour})
	approvals := w.answers(p, "ann", "ben")

	w.clock = w.clock.Add(time.Hour + time.Second)
	_, err := w.answer("cy", p)
	wantRefusal(t, err, "expired")
	_, err = w.run(approvals...)
	wantRefusal(t, err, "expired")

	w.clock = w.clock.Add(-time.Second)
	if must(w.run(approvals...)).Transcript == nil {
		t.Error("the plan did not run in its last second")
	}
}

func TestOnlyTheOperatorRunsAndOnlyThePlanThatWasMade(t *testing.T) {
	w := newWorld(t)
	w.holdRoot()
	p := w.plan(Request{Kind: CRL})
	approvals := w.answers(p, "ann", "ben")
	_, err := w.Archive.Run(RunOptions{Module: w.Module, Operator: must(w.key("ann")), Approvals: approvals})
	wantRefusal(t, err, "only the operator")

	p.Plan.plan.StatusUntil = p.Plan.plan.StatusUntil.AddDate(9, 0, 0)
	check(os.WriteFile(filepath.Join(p.Folder, planFile), encode(p.Plan.plan), 0o644))
	_, err = w.run(approvals...)
	wantRefusal(t, err, "is for another plan")
}

func TestNoTokenIsTouchedUntilEveryNewCustodianHasConfirmed(t *testing.T) {
	w := newWorld(t)
	p := w.plan(rootRequest())
	if p = must(w.run(w.answers(p, "ann")...)); p.Shares != nil {
		t.Fatal("one approval of two dealt shares")
	}
	p = must(w.run(w.answers(p, "cy")...))
	must(w.run(w.answers(p, "ann", "cy")...))
	w.wantOneMoreOf("ben")
	if tokens := must(os.ReadDir(w.hsm.Tokens)); len(tokens) != 0 {
		t.Error("a token was made before ben confirmed")
	}
	must(w.run(w.answers(p, "ben")...))

	// A reshare that one custodian never confirms leaves the old quorum in charge.
	p = w.plan(Request{Kind: Reshare, Custodians: people("dee", "eve", "fay")})
	p = must(w.run(w.answers(p, "ann", "ben")...))
	must(w.run(w.answers(p, "dee", "eve")...))
	w.wantOneMoreOf("fay")
	must(w.Archive.Cancel(false))
	if got := w.hold(Request{Kind: CRL}).record.Approvals; got[0].Custodian != "ann" {
		t.Errorf("approved by %s", got[0].Custodian)
	}
}

func TestAShareInUseCannotBePassedOffAsNewlyDealt(t *testing.T) {
	w := newWorld(t)
	inUse := must(readShareFile(w.share("ann", w.holdRoot())))
	p := w.plan(Request{Kind: Reshare})
	inUse.Quorum.DealtBy = p.Plan.plan.id()
	_, err := p.Plan.Confirm(must(w.key("ann")), save(t, encode(inUse)), w.clock)
	wantRefusal(t, err, "does not match the commitments")
}

func TestAPaperShareAloneApprovesAndTheMinutesSaySo(t *testing.T) {
	w := newWorld(t)
	root := w.holdRoot()
	sheet := must(OpenShare(w.share("ben", root), must(w.key("ben")))).Paper()
	check(os.RemoveAll(filepath.Join(w.People, "ben")))

	typed := must(ParsePaper(sheet))
	if holding := must(typed.Check(root)); holding.Custodian != "ben" || holding.Threshold != 2 || holding.Custodians != 3 {
		t.Errorf("got %+v", holding)
	}
	p := w.plan(Request{Kind: CRL})
	done := must(w.run(w.answers(p, "ann")[0], save(t, must(p.Plan.ApproveWithPaper(typed, w.clock)).Data)))
	if minutes := done.Transcript.Minutes(); bytes.Count([]byte(minutes), []byte("PAPER share")) != 1 {
		t.Errorf("the minutes:\n%s", minutes)
	}
}
