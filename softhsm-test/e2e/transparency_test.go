package e2e

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	formats "github.com/transparency-dev/formats/log"
	formatsnote "github.com/transparency-dev/formats/note"
	"github.com/transparency-dev/merkle/proof"
	"github.com/transparency-dev/merkle/rfc6962"
	tessera "github.com/transparency-dev/tessera/client"
	"golang.org/x/mod/sumdb/note"

	"github.com/warrant-ca/wcad/ca"
	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/internal/store"
	"github.com/warrant-ca/wcad/internal/translog"
	"github.com/warrant-ca/wcad/internal/trial/trialtest"
	"github.com/warrant-ca/wcad/registry"
)

// A foreignLog is a daemon's log as transparency-dev's libraries read it, with none of our code.
type foreignLog struct {
	*tessera.HTTPFetcher
	t        *testing.T
	verifier note.Verifier
}

func openLog(t *testing.T, daemon *trialtest.Daemon) foreignLog {
	var key struct {
		VerifierKey string `json:"verifier_key"`
	}
	pkitest.Check(t, json.Unmarshal(pkitest.Must(get(t.Context(), daemon, "/log/key")), &key))
	fetcher := pkitest.Must(tessera.NewHTTPFetcher(pkitest.Must(url.Parse(daemon.PublicURL+"/log")), nil))
	return foreignLog{fetcher, t, pkitest.Must(formatsnote.NewVerifier(key.VerifierKey))}
}

func (l foreignLog) open(signed []byte) *formats.Checkpoint {
	checkpoint, _, _, err := formats.ParseCheckpoint(signed, l.verifier.Name(), l.verifier)
	pkitest.Check(l.t, err)
	return checkpoint
}

func (l foreignLog) latest() *formats.Checkpoint {
	return l.open(pkitest.Must(l.ReadCheckpoint(l.t.Context())))
}

func (l foreignLog) proofs(at *formats.Checkpoint) *tessera.ProofBuilder {
	return pkitest.Must(tessera.NewProofBuilder(l.t.Context(), at.Size, l.ReadTile))
}

func TestTesserasClientReadsTheLogAcrossThreeLevelsOfTiles(t *testing.T) {
	t.Parallel()
	ctx, authority := t.Context(), newTrial(t, "")
	daemon := authority.serve("log-mirror")
	first := pkitest.Must(get(ctx, daemon, "/log/checkpoint"))
	pkitest.Check(t, daemon.Stop())

	// A third level begins at 65,536 leaves, which are quicker written here than registered.
	db := pkitest.Must(store.Open(ctx, store.Location{URL: authority.Path("registry.db")}))
	pkitest.Check(t, errors.Join(db.UpdateAtLength(ctx, time.Now(), func(ctx context.Context, tx *store.Tx) (err error) {
		for i := 0; err == nil && i < 65_800; i++ {
			err = tx.Log(ctx, translog.Leaf{Statement: new(sha256.Sum256(fmt.Append(nil, i)))})
		}
		return err
	}), db.Close()))
	daemon = authority.serve("log-mirror")
	c := pkitest.Must(daemon.Issue(ctx, "drugs"))

	log := openLog(t, daemon)
	tracker := pkitest.Must(tessera.NewLogStateTracker(ctx, log.ReadTile, first, log.verifier, log.verifier.Name(), tessera.UnilateralConsensus(log.ReadCheckpoint)))
	_, _, _, err := tracker.Update(ctx) // it checks consistency with the first
	latest := tracker.Latest()
	if err != nil || latest.Size < 65_800 {
		t.Fatalf("the tracker is at %d: %v", latest.Size, err)
	}
	var leaf []byte
	for _, index := range []uint64{0, 255, 256, 65_535, 65_536, latest.Size - 1, uint64(c.LogIndex)} {
		leaf = pkitest.Must(tessera.GetEntryBundle(ctx, log.ReadEntryBundle, index/256, latest.Size)).Entries[index%256]
		path := pkitest.Must(log.proofs(&latest).InclusionProof(ctx, index))
		pkitest.Check(t, proof.VerifyInclusion(rfc6962.DefaultHasher, index, latest.Size, rfc6962.DefaultHasher.HashLeaf(leaf), path, latest.Hash))
	}
	if !bytes.Contains(leaf, []byte(base64.StdEncoding.EncodeToString(c.X509[0]))) {
		t.Errorf("the certificate is not in its leaf: %s", leaf)
	}
	for _, beyond := range []string{"2/000", "2/000.p/2", "0/999", "entries/999.p/1"} {
		if _, err := get(ctx, daemon, "/log/tile/"+beyond); err == nil {
			t.Errorf("%s was served, and caches would keep it for good", beyond)
		}
	}
}

func TestAMonitorCatchesACAThatRunsTwoHistories(t *testing.T) {
	t.Parallel()
	ctx, authority, dir := t.Context(), newTrial(t, ""), t.TempDir()
	pkitest.Check(t, os.WriteFile(authority.Path("twin.db"), pkitest.Must(os.ReadFile(authority.Path("registry.db"))), 0o600))
	one, twin := authority.serve("log-mirror"), authority.serve("twin-mirror", "WCAD_DATABASE="+authority.Path("twin.db"))
	pkitest.Must(one.Issue(ctx, "drugs"))
	pkitest.Check(t, twin.Revoke(ctx, pkitest.Must(twin.Issue(ctx, "drugs")).Serial))
	for i, daemon := range []*trialtest.Daemon{one, twin, one} {
		monitor := exec.Command("wcad", "monitor", "--once", "--root", authority.Path("root.json"), "--dir", dir, "--public-url", daemon.PublicURL)
		output, _ := monitor.CombinedOutput()
		if status := monitor.ProcessState.ExitCode(); status != min(i, 1) || bytes.Contains(output, []byte("fork.json")) != (i > 0) {
			t.Fatalf("look %d: exit %d: %s", i, status, output)
		}
	}

	var fork struct {
		Smaller, Larger string
		Prefix          []byte
		Proof           [][]byte
	}
	pkitest.Check(t, json.Unmarshal(pkitest.Must(os.ReadFile(filepath.Join(dir, "fork.json"))), &fork))
	log := openLog(t, one)
	smaller, larger := log.open([]byte(fork.Smaller)), log.open([]byte(fork.Larger))
	pkitest.Check(t, proof.VerifyConsistency(rfc6962.DefaultHasher, smaller.Size, larger.Size, fork.Proof, fork.Prefix, larger.Hash))
	if bytes.Equal(fork.Prefix, smaller.Hash) {
		t.Error("the evidence shows no fork")
	}
}

func TestNothingPrivateIsInAnyPublicByte(t *testing.T) {
	t.Parallel()
	ctx, authority := t.Context(), newTrial(t, "")
	daemon := authority.serve("log-mirror")
	const evidence, rejection, auditor, applicant = "seen in the private register", "the mandate was forged", "secret-auditor", "turned-down"
	pkitest.Must(daemon.Admin.Appoint(ctx, ca.Appointment{Name: auditor, Role: registry.RoleAuditor, CSR: pkitest.Must(pki.NewCSR(pkitest.NewKey(), auditor))}))
	pkitest.Must(daemon.Admin.Reject(ctx, pkitest.Must(daemon.Admin.Enrol(ctx, pkitest.Must(trialtest.Application(applicant)))).Enrolment.ID, rejection))
	application := pkitest.Must(trialtest.Application("drugs"))
	serial := pkitest.Must(daemon.Admin.Approve(ctx, pkitest.Must(daemon.Admin.Enrol(ctx, application)).Enrolment.ID, evidence)).Serial
	collected := pkitest.Must(daemon.Admin.Enrol(ctx, application))
	pkitest.Check(t, daemon.Revoke(ctx, serial))

	public, issuer := pkitest.Must(json.Marshal(collected)), collected.Certificate.IssuerKeyID // anyone with the request can collect
	for _, path := range []string{
		"/issuers", "/issuers/" + issuer + ".crt", "/crl/" + issuer + ".crl", "/domains", "/sources", "/sources/drugs", "/revocations",
		"/certificates/" + serial.String(), "/log/key", "/log/checkpoint", "/log/proof/" + serial.String(),
		fmt.Sprint("/log/tile/entries/000.p/", openLog(t, daemon).latest().Size),
	} {
		public = append(public, pkitest.Must(get(ctx, daemon, path))...)
	}
	secrets := []string{evidence, rejection, auditor, applicant}
	for _, event := range pkitest.Must(daemon.Admin.Events(ctx, 0)) {
		secrets = append(secrets, event.Salt)
	}
	for _, secret := range secrets {
		if holdsText(public, secret) {
			t.Errorf("%q is public", secret)
		}
	}
	if !holdsText(public, "audit_head") || !holdsText([]byte(base64.StdEncoding.EncodeToString([]byte("?"+evidence))), evidence) {
		t.Error("the search misses what is there")
	}
}

// holdsText looks for text as it is, and in base64 at each alignment.
func holdsText(data []byte, text string) bool {
	found := bytes.Contains(data, []byte(text))
	for skip := range 3 {
		whole := text[skip:][:(len(text)-skip)/3*3]
		found = found || bytes.Contains(data, []byte(base64.StdEncoding.EncodeToString([]byte(whole))))
	}
	return found
}
