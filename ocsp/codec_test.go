package ocsp

import (
	"bytes"
	"context"
	"crypto"
	"testing"
	"time"

	xocsp "golang.org/x/crypto/ocsp"
	"pgregory.net/rapid"

	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/warrant"
)

func TestRequestsAgreeWithXCrypto(t *testing.T) {
	s := newSite(t)
	for hash := range hashOIDs {
		theirs := Must(xocsp.CreateRequest(s.source.X509, s.health.X509, &xocsp.RequestOptions{Hash: hash}))
		if ours := marshalRequest(newIssuerRef(hash, s.health.JSON.ID, s.health.JSON.PublicKey), s.links[0].Serial, nil); !bytes.Equal(ours, theirs) {
			t.Errorf("%s:\n%x, want\n%x", hash, ours, theirs)
		}
		wantStatus(t, hash.String(), s.read(s.post(theirs).Body.Bytes()), xocsp.Good)
	}
}

func TestNoChangedByteTurnsARevocationIntoGood(t *testing.T) {
	s := newSite(t)
	link := s.links[0]
	s.revoke(link.Serial)
	genuine := s.post(s.request(link.Serial, nil)).Body.Bytes()
	rapid.Check(t, func(t *rapid.T) {
		der := bytes.Clone(genuine)
		der[rapid.IntRange(0, len(der)-1).Draw(t, "at")] ^= rapid.ByteMin(1).Draw(t, "by")
		if r, err := parseResponse(der); err == nil && r.checkSigner(link, s.now()) == nil {
			t.Fatalf("%x was accepted", der)
		}
	})
}

// FuzzParse checks that neither parser panics, and that whatever request is
// accepted gets an answer that echoes it.
func FuzzParse(f *testing.F) {
	ca := NewRoot("root", time.Now())
	ref := newIssuerRef(crypto.SHA256, ca.JSON.ID, ca.JSON.PublicKey)
	issuer := Must(indexIssuers([]Issuer{issuerOf(ca, ca.Key)}))[ref]
	answerTo := func(req request) []byte {
		r := response{nonce: req.nonce}
		for _, id := range req.ids {
			r.singles = append(r.singles, single{id, Record{Revoked, ca.X509.NotBefore, 1}, ca.X509.NotBefore, ca.X509.NotAfter})
		}
		return Must(r.sign(context.Background(), issuer, newLane(1), time.Now()))
	}
	for _, nonce := range [][]byte{nil, []byte("\x04\x03abc")} {
		der := marshalRequest(ref, warrant.Serial{0x40}, nonce)
		req, _ := parseRequest(der)
		f.Add(der)
		f.Add(answerTo(req))
	}
	f.Fuzz(func(t *testing.T, der []byte) {
		_, _ = parseResponse(der)
		req, ok := parseRequest(der)
		if !ok {
			return
		}
		r, err := parseResponse(answerTo(req))
		if err != nil || !bytes.Equal(r.nonce, req.nonce) || len(r.singles) != len(req.ids) {
			t.Fatalf("the answer reads back as %+v, %v", r, err)
		}
		for i, s := range r.singles {
			if !bytes.Equal(s.id.raw, req.ids[i].raw) {
				t.Fatalf("CertID %d was not echoed", i)
			}
		}
	})
}
