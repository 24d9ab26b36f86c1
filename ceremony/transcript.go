package ceremony

import (
	"bytes"
	"crypto/sha256"
	"encoding/pem"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/warrant-ca/wcad/ceremony/internal/token"
	"github.com/warrant-ca/wcad/internal/keystore"
	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/warrant"
)

// A Transcript is the verified record of a ceremony.
type Transcript struct {
	Kind     Kind
	Time     time.Time
	Sequence int            // from 1, through all of an archive's ceremonies
	Hash     warrant.Digest // of every value but the roots' signatures
	Previous warrant.Digest // the Hash of the transcript before; zero for the first

	record *record
}

// Verify checks a transcript.json on its own: the roots' signatures, the
// custodians' consent, and that what was signed is what they approved. Anyone
// can make a root, so the caller must still decide whether to trust this one.
func Verify(data []byte) (*Transcript, error) {
	var r record
	if err := decode(data, transcriptFormat, &r); err != nil {
		return nil, err
	}
	t := &Transcript{r.Plan.Kind, r.Time, r.Plan.Sequence, warrant.Digest(r.id()), warrant.Digest(r.Plan.Previous), &r}
	// The signatures go first, so that an edit is reported as an edit.
	err := r.checkSignatures(t.Hash)
	if err == nil {
		r.Plan.known = r.Plan.id()
		err = r.check()
	}
	if err != nil {
		return nil, refuse("the transcript does not verify: %w", err)
	}
	return t, nil
}

// A verifier remembers the last transcript that passed, since a ceremony meets
// the same one at several steps. A nil verifier remembers nothing.
type verifier struct {
	data []byte
	last *Transcript
}

func (v *verifier) verify(data []byte) (*Transcript, error) {
	if v != nil && v.last != nil && bytes.Equal(v.data, data) {
		return v.last, nil
	}
	t, err := Verify(data)
	if v != nil && err == nil {
		v.data, v.last = data, t
	}
	return t, err
}

// Name is as [Plan.Name].
func (t *Transcript) Name() string { return t.record.Plan.name() }

// Bytes returns the transcript.json.
func (t *Transcript) Bytes() []byte { return encode(t.record) }

// Publications returns all that each root has made public, oldest root first,
// for the daemon to serve. There is one, and one more for each rollover so far.
// The root before certifies each later one, among its Issued.
func (t *Transcript) Publications() []pki.Publication {
	var all []pki.Publication
	for _, root := range t.record.After {
		all = append(all, root.Publication)
	}
	return all
}

// record is a transcript.json.
type record struct {
	Format        format          `json:"format"`
	Time          time.Time       `json:"time"`
	Software      string          `json:"software"`
	Plan          plan            `json:"plan"`
	Approvals     []consent       `json:"approvals"`
	Confirmations []consent       `json:"confirmations,omitempty"`
	Keys          []keyReading    `json:"keys"`
	After         lineage         `json:"roots"`
	Outputs       map[string]hash `json:"outputs_sha256"`
	Signatures    [][]byte        `json:"signatures,omitempty"` // one for each of Keys
}

// A keyReading is what a token said of a root's key that signed.
type keyReading struct {
	Root       warrant.AuthorityID `json:"root"`
	Token      token.Identity      `json:"token"`
	Attributes keystore.Attributes `json:"attributes"`
}

func (r *record) id() hash {
	unsigned := *r
	unsigned.Signatures = nil
	return hashOf(transcriptFormat, unsigned)
}

// subject returns the root that the ceremony was about, as it left it.
func (r *record) subject() rootState { return r.After[r.After.index(r.Plan.subject())] }

// signers returns the roots that sign in a ceremony.
func (p *plan) signers() []warrant.AuthorityID {
	if p.Kind == Rollover {
		return []warrant.AuthorityID{p.Root, p.NewRoot.ID}
	}
	return []warrant.AuthorityID{p.subject()}
}

func (r *record) check() error {
	for _, check := range []func() error{r.Plan.check, r.After.check, r.checkKeys, r.checkRoots, r.checkConsent} {
		if err := check(); err != nil {
			return err
		}
	}
	if !maps.Equal(r.Outputs, hashAll(r.outputs())) {
		return errors.New("the hashes of its outputs are not those of what was signed")
	}
	return nil
}

func (r *record) checkSignatures(id warrant.Digest) error {
	if len(r.Keys) == 0 || len(r.Keys) > 2 || len(r.Signatures) != len(r.Keys) {
		return errors.New("it lacks a root's signature")
	}
	for i, signer := range r.Keys {
		at := r.After.index(signer.Root)
		if at < 0 || !r.After[at].key().Verify(id, r.Signatures[i]) || !token.IsLowS(r.Signatures[i]) {
			return fmt.Errorf("it was edited after %.64s signed it", signer.Root.Name())
		}
	}
	return nil
}

func (r *record) checkKeys() error {
	if !slices.EqualFunc(r.Keys, r.Plan.signers(), func(k keyReading, id warrant.AuthorityID) bool { return k.Root == id }) {
		return errors.New("it is not signed by the plan's root")
	}
	for _, key := range r.Keys {
		root, a := r.After[r.After.index(key.Root)], key.Attributes
		if root.hasBackup() {
			// A key that was wrapped or restored has a past. Its present is what counts.
			a.NeverExtractable, a.AlwaysSensitive, a.Local = true, true, true
		}
		if faults := a.Unfit(); len(faults) > 0 {
			return fmt.Errorf("the key of %s %s", key.Root.Name(), list(faults))
		}
		if key.Token != root.Token {
			return fmt.Errorf("%s signed on another token than its own", key.Root.Name())
		}
	}
	return nil
}

// checkRoots verifies that the ceremony changed what its plan says, and nothing else.
func (r *record) checkRoots() error {
	p, got := &r.Plan, r.subject()
	want := slices.Clone(p.Before)
	if i := want.index(p.Root); i >= 0 {
		signed := r.After[r.After.index(p.Root)].Publication
		if err := p.currentOrder(got.key(), r.Time).check(signed); err != nil {
			return err
		}
		want[i].Publication = signed
	}
	if p.NewRoot != nil {
		if got.Root.JSON.Digest() != p.NewRoot.certificate(got.key(), "", r.Time).Digest() || got.hasBackup() != p.NewRoot.Backup {
			return errors.New("the new root is not what the plan says")
		}
		if err := p.firstOrder(got.Root, r.Time).check(got.Publication); err != nil {
			return err
		}
		made := rootState{Publication: got.Publication, Backup: got.Backup}
		if p.Kind == Rollover {
			made.Succession = got.Succession
		}
		want = append(want, made)
	}
	subject := &want[want.index(got.id())]
	if p.NewQuorum != nil {
		if p.checkDealt(got.Quorum) != nil || subject.hasBackup() != got.hasBackup() {
			return errors.New("the new quorum or its backup is not what the plan says")
		}
		subject.Quorum, subject.Backup = got.Quorum, got.Backup
	}
	if p.NewToken != "" {
		subject.Token = got.Token
		subject.Token.Label = p.NewToken
	}
	if !same(want, r.After) {
		return errors.New("a quorum, token, backup or other root is not what the plan says")
	}
	return nil
}

func (r *record) checkConsent() error {
	p := &r.Plan
	if p.checkTime(r.Time) != nil {
		return errors.New("it was run outside the time that its plan allows")
	}
	if err := p.approvalPanel().checkAll(r.Approvals); err != nil {
		return err
	}
	if p.NewQuorum != nil {
		return p.confirmationPanel(r.subject().Quorum).checkAll(r.Confirmations)
	}
	if len(r.Confirmations) > 0 {
		return errors.New("it has confirmations, and dealt no shares")
	}
	return nil
}

// outputs returns the public files that go beside the transcript, by name.
func (r *record) outputs() map[string][]byte {
	files := map[string][]byte{}
	certificate := func(name string, a pki.Authority) {
		files[name+".json"], files[name+".pem"] = encode(a.JSON), pki.PEM(a.X509.Raw)
	}
	status := func(prefix string, root rootState) {
		files[prefix+"crl.pem"] = pem.EncodeToMemory(&pem.Block{Type: "X509 CRL", Bytes: root.CRL})
		if root.Delegate != nil {
			files[prefix+"ocsp.pem"] = pki.PEM(root.Delegate)
		}
		if root.LogKey != nil {
			files[prefix+"log.pem"] = pki.PEM(root.LogKey)
		}
	}
	root := r.subject()
	certificate("root", root.Root)
	status("", root)
	switch p := &r.Plan; p.Kind {
	case Domain:
		want := p.Certify.certificate(p.Certify.Key, p.Root, r.Time).Digest()
		certificate("wca", root.Issued[slices.IndexFunc(root.Issued, func(a pki.Authority) bool { return a.JSON.Digest() == want })])
	case Rollover:
		old := r.After[r.After.index(p.Root)]
		certificate("cross", old.Issued[len(old.Issued)-1])
		status("old-", old)
	}
	return files
}

func hashAll(files map[string][]byte) map[string]hash {
	hashes := map[string]hash{}
	for name, content := range files {
		hashes[name] = sha256.Sum256(content)
	}
	return hashes
}
