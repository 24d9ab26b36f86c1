package warrant_test

import (
	"bytes"
	"crypto"
	"crypto/ed25519"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
	"testing"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/warrant-ca/wcad/warrant"
)

// A treeFixture is a source that signs trees, and a verifier that accepts them.
type treeFixture struct {
	root     authority
	signer   *warrant.Signer
	verifier *warrant.Verifier
}

func newTreeFixture(key crypto.Signer) treeFixture {
	root := newRoot("root", warrant.AllDomains)
	config := signerConfig(key, root.certify("health", p256Key(), pharmacology))
	config.TreeSigned = true
	return treeFixture{root, must(warrant.NewSigner(config)), must(warrant.NewVerifier(warrant.Config{
		Roots: []warrant.WCACertificate{root.WCACertificate}, Offline: true, Now: config.Now, TreeSigned: true,
	}))}
}

func TestTreesAreThoseOfRFC9162(t *testing.T) {
	key := ed25519Key()
	f := newTreeFixture(key)
	for size := 1; size <= 33; size++ {
		// Package tlog, a separate implementation, builds the same tree.
		var stored []tlog.Hash
		reader := tlog.HashReaderFunc(func(indexes []int64) (hashes []tlog.Hash, _ error) {
			for _, i := range indexes {
				hashes = append(hashes, stored[i])
			}
			return hashes, nil
		})
		calls := distinctCalls(size)
		for i := range calls {
			d := calls[i].Digest()
			stored = append(stored, must(tlog.StoredHashes(int64(i), d[:], reader))...)
		}
		root := must(tlog.TreeHash(int64(size), reader))
		message := warrant.Hash([]byte("wca-batch-v1"), binary.BigEndian.AppendUint64(nil, uint64(size)), root[:])
		signature := ed25519.Sign(key.(ed25519.PrivateKey), message[:])

		var documents [][]byte
		for i, result := range f.signer.SignBatch(t.Context(), calls) {
			a, want := result.Certificate.Attestation, must(tlog.ProveRecord(int64(size), int64(i), reader))
			samePath := slices.EqualFunc(a.BatchProof.Path, want, func(d warrant.Digest, h tlog.Hash) bool { return d == warrant.Digest(h) })
			if !samePath || a.BatchProof.Index != uint64(i) || a.BatchProof.Size != uint64(size) || !bytes.Equal(a.Signature, signature) {
				t.Fatalf("leaf %d of %d: proof %v, signature %x", i, size, a.BatchProof, a.Signature)
			}
			documents = append(documents, result.Certificate.AppendJSON(nil))
		}
		for i, result := range f.verifier.VerifyJSON(t.Context(), documents) {
			wantReason(t, fmt.Sprintf("leaf %d of %d", i, size), result.Err, "")
		}
	}
}

func TestTreeSignedWarrantsPassOnlyWhereTurnedOnAndUnaltered(t *testing.T) {
	f := newTreeFixture(p256Key())
	calls := distinctCalls(7)
	calls[0].Nonce = nil // refused, and so left out of the tree
	results := f.signer.SignBatch(t.Context(), calls)
	wantReason(t, "a bad call", results[0].Err, warrant.ShortNonce)
	c := results[3].Certificate
	document, path := string(c.AppendJSON(nil)), c.Attestation.BatchProof.Path

	err := offline(t, day(20), f.root.WCACertificate).Verify(t.Context(), c)
	if wantReason(t, "not turned on", err, warrant.BadSignature); !strings.Contains(fmt.Sprint(err), "tree-signed") {
		t.Errorf("the refusal does not say why: %v", err)
	}
	lone := must(f.signer.Sign(t.Context(), aCall()))
	wantReason(t, "a tree of one", f.verifier.Verify(t.Context(), lone), "")
	lone.Attestation.BatchProof.Index = 1
	wantReason(t, "the second leaf of one", f.verifier.Verify(t.Context(), lone), warrant.BadSignature)

	for name, tc := range map[string]struct {
		old, edited string
		want        warrant.Reason
	}{
		"unaltered":       {`"index":2,"size":6`, `"size":6,"index":2`, ""},
		"another call":    {`GET /3`, `GET /4`, warrant.BadSignature},
		"another index":   {`"index":2`, `"index":3`, warrant.BadSignature},
		"index past size": {`"index":2`, `"index":10`, warrant.BadSignature},
		"another size":    {`"size":6`, `"size":7`, warrant.BadSignature},
		"no leaves":       {`"size":6`, `"size":0`, warrant.BadSignature},
		"largest size":    {`"size":6`, `"size":18446744073709551615`, warrant.BadSignature},
		"another sibling": {path[0].String(), path[1].String(), warrant.BadSignature},
		"short path":      {`,"` + path[2].String() + `"`, ``, warrant.BadSignature},
		"long path":       {path[2].String(), path[2].String() + `","` + path[2].String(), warrant.BadSignature},
		"no proof":        {`"batch_proof"`, `"other"`, warrant.BadSignature},
		"no index":        {`"index"`, `"other"`, warrant.Malformed},
		"negative index":  {`"index":2`, `"index":-2`, warrant.Malformed},
		"short hash":      {path[0].String(), "00", warrant.Malformed},
		"endless path":    {`"path":[`, `"path":[` + strings.Repeat(`"`+path[0].String()+`",`, 62), warrant.Malformed},
	} {
		if !strings.Contains(document, tc.old) {
			t.Fatalf("%s: the document has no %s", name, tc.old)
		}
		edited := strings.Replace(document, tc.old, tc.edited, 1)
		wantReason(t, name, f.verifier.VerifyJSON(t.Context(), [][]byte{[]byte(edited)})[0].Err, tc.want)
	}
}
