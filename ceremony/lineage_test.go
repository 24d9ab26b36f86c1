package ceremony

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/warrant-ca/wcad/ceremony/internal/token"
	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/warrant"
)

// requestFor asks to certify the key of a world's root as a Domain WCA's.
func (w *world) requestFor(root rootState) (r Request) {
	check(w.withKey(root, w.secret(root.Quorum), func(key *token.Key) {
		r = with(domainRequest("any"), func(r *Request) { r.CSR = must(pki.NewCSR(key, string(root.id()))) })
	}))
	return r
}

// retell has a transcript's own custodians and root sign it again, with other roots beside theirs.
func (w *world) retell(t *Transcript, before, after lineage) []byte {
	var r record
	check(decode(t.Bytes(), transcriptFormat, &r))
	root := r.subject()
	r.Plan.Before, r.After = slices.Concat(before, r.Plan.Before, after), slices.Concat(before, r.After, after)
	for i, c := range r.Approvals {
		var e envelope
		answer := must((&Plan{&r.Plan}).Approve(must(w.key(c.Custodian)), filepath.Join(w.People, c.Custodian), r.Time))
		check(decode(answer.Data, approvalFormat, &e))
		r.Approvals[i] = e.consent
	}
	check(w.withKey(root, w.secret(root.Quorum), func(key *token.Key) {
		r.Signatures = [][]byte{must(warrant.Digest(r.id()).Sign(key))}
	}))
	return encode(r)
}

// A cross-certificate looks like a Domain WCA's, and anyone can certify a public key.
func TestACertificateAloneMakesNoSuccessorAndNoPredecessor(t *testing.T) {
	impostor := newWorld(t)
	health := impostor.hold(with(rootRequest(), func(r *Request) { r.Name = "health" }))
	request, theirs := impostor.requestFor(health.record.subject()), impostor.hold(Request{Kind: CRL})

	w := newWorld(t)
	w.holdRoot()
	certified := w.hold(request)
	ours := certified.record.subject()

	_, err := Verify(w.retell(w.hold(Request{Kind: CRL}), nil, theirs.record.After))
	wantRefusal(t, err, "health is not the successor of root-1")

	must(impostor.hsm.Use())
	_, err = Audit(&ours.Root.JSON, save(t, impostor.retell(theirs, lineage{ours}, nil)))
	wantRefusal(t, err, "health is not the successor of root-1")
}

func TestAPlanCannotSkipANumber(t *testing.T) {
	w := newWorld(t)
	w.holdRoot()
	p := w.plan(Request{Kind: CRL})
	p.Plan.plan.Sequence += 1000 // which would take an old copy of the archive past the token's mark
	check(os.WriteFile(filepath.Join(p.Folder, planFile), encode(p.Plan.plan), 0o644))
	_, err := w.run(w.answers(must(w.Archive.Status()), "ann", "ben")...)
	wantRefusal(t, err, "does not follow")
}

func TestARolloverShowsHowLongEachRootsCRLAndDelegateLast(t *testing.T) {
	const day = 24 * time.Hour
	w := newWorld(t)
	w.holdRoot()
	text := w.plan(Request{Kind: Rollover, Name: "root-2", Validity: 30 * day, StatusValidity: 3000 * day, OCSPCSR: newCSR("ocsp")}).Plan.String()
	if !strings.Contains(text, stamp(w.clock.Add(3000*day))) {
		t.Errorf("the old root's end is not shown:\n%s", text)
	}
}

func TestAShareFileCannotSteerATerminal(t *testing.T) {
	w := newWorld(t)
	ann := must(w.key("ann"))
	p := &plan{Root: "urn:wca:authority:x\x1b[2J\n", NewQuorum: &roster{2, []member{{"ann", ann.private.Public()}, {"ben", must(w.key("ben")).private.Public()}}}}
	_, err := OpenShare(save(t, encode(must(deal(p))[0])), ann)
	wantRefusal(t, err, "is not a root's name")
}
