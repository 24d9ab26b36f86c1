package ceremony

import (
	"crypto/x509"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/warrant"
)

func status(p pki.Publication) (*x509.RevocationList, *x509.Certificate) {
	crl, delegate, err := p.Check()
	check(err)
	return crl, delegate
}

func TestARootLivesThroughEveryKindOfCeremony(t *testing.T) {
	w := newWorld(t)
	first := w.holdRoot()
	root := first.Publications()[0].Root
	if from, until := root.X509.NotBefore, root.X509.NotAfter; !from.Equal(w.clock.Add(-5*time.Minute)) || until.Year() != 2050 {
		t.Errorf("the root is valid from %s until %s", from, until)
	}

	health := domainRequest("health")
	health.OCSPCSR, health.LogCSR = newCSR("ocsp"), newCSR("log")
	wca := w.hold(health).Publications()[0].Issued[0]
	if want := (warrant.Scope{"urn:wca:domain:genomics", "urn:wca:domain:pharmacology"}); !slices.Equal(wca.JSON.Scope, want) ||
		wca.JSON.ID != "urn:wca:authority:health" || wca.X509.NotAfter.Year() != 2035 || wca.X509.OCSPServer[0] != "http://ca.example.org/ocsp" {
		t.Errorf("certified %+v", wca.JSON)
	}
	w.hold(Request{Kind: Domain, CSR: health.CSR}) // a renewal keeps its scope
	w.hold(domainRequest("legal"))
	w.hold(Request{Kind: Reshare, Custodians: people("ann", "dee", "eve", "fay"), Threshold: 3})
	w.destroyTokens()
	w.hold(Request{Kind: Restore})

	rolled := w.hold(Request{Kind: Rollover, Name: "root-2"}).Publications()
	if len(rolled) != 2 || !same(rolled[0].Root, root) {
		t.Fatalf("a rollover gave %d publications", len(rolled))
	}
	if cross, successor := rolled[0].Issued[3].JSON, rolled[1].Root.JSON; cross.ID != successor.ID || cross.PublicKey != successor.PublicKey ||
		cross.Parent != root.JSON.ID || cross.ValidUntil != root.JSON.ValidUntil {
		t.Errorf("the cross-certificate is %+v", cross)
	}
	w.hold(domainRequest("weather"))
	w.hold(Request{Kind: Revoke, Name: "Health", Reason: warrant.KeyCompromise}) // finds the old root
	last := w.hold(Request{Kind: CRL, Root: "root-1"})

	oldCRL, oldDelegate := status(last.Publications()[0])
	newCRL, newDelegate := status(last.Publications()[1])
	if oldCRL.Number.Int64() != 9 || newCRL.Number.Int64() != 2 || len(newCRL.RevokedCertificateEntries) != 0 {
		t.Errorf("the CRLs have the numbers %d and %d", oldCRL.Number, newCRL.Number)
	}
	for i, entry := range oldCRL.RevokedCertificateEntries {
		const caCompromise = 2
		if entry.SerialNumber.Cmp(rolled[0].Issued[i].X509.SerialNumber) != 0 || entry.ReasonCode != caCompromise {
			t.Errorf("revoked %x for reason %d", entry.SerialNumber, entry.ReasonCode)
		}
	}
	if len(oldCRL.RevokedCertificateEntries) != 2 {
		t.Errorf("%d certificates are revoked, want both of the key", len(oldCRL.RevokedCertificateEntries))
	}
	for _, delegate := range []*x509.Certificate{oldDelegate, newDelegate} {
		if !slices.Equal(delegate.RawSubjectPublicKeyInfo, must(pki.ParseCSR(health.OCSPCSR)).Key.DER()) {
			t.Error("a delegate has another key")
		}
	}
	for _, p := range last.Publications() {
		if key, err := pki.CertifiedLogKey(p.LogKey, p.Root.JSON); err != nil || key != must(pki.ParseCSR(health.LogCSR)).Key {
			t.Errorf("the log's certificate from %s: %v", p.Root.JSON.ID, err)
		}
	}
	if !oldDelegate.NotAfter.Equal(w.clock.AddDate(0, 0, 180)) {
		t.Errorf("the delegate ends at %s", oldDelegate.NotAfter)
	}
	_, err := w.Archive.Plan(health)
	wantRefusal(t, err, "never certified again")

	for _, pinned := range last.Publications() {
		if chain, err := Audit(&pinned.Root.JSON, w.path(last, transcriptFile)); err != nil || len(chain) != 10 || chain[0].Hash != first.Hash {
			t.Errorf("pinned to %s: %d transcripts, %v", pinned.Root.JSON.ID, len(chain), err)
		}
	}
	if alone := must(Verify(must(os.ReadFile(w.path(last, transcriptFile))))); alone.Hash != last.Hash || alone.Sequence != 10 || alone.Kind != CRL {
		t.Errorf("read back as %+v", alone)
	}
}
