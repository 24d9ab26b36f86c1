package translog

import (
	"encoding/json"
	"os"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/warrant"
)

func TestADelegatedLogCountsOnlyIfTheDelegationIsInTheRootsLog(t *testing.T) {
	root := pkitest.NewRoot("root", time.Now())
	health := root.NewWCA("health")
	drugs := health.NewWCA("drugs")
	source := drugs.NewSource("source", pkitest.NewKey())
	credential := pkitest.Must(warrant.NewCredential(source.JSON, []warrant.WCACertificate{drugs.JSON, health.JSON}))
	verifier := pkitest.Must(warrant.NewVerifier(warrant.Config{Roots: []warrant.WCACertificate{root.JSON}, Offline: true}))

	// logged returns a proof file from a log of that one leaf, whose key certifier vouches for.
	logged := func(certifier pkitest.CA, serial warrant.Serial, leaf Leaf) string {
		key, data := pkitest.NewKey(), pkitest.Must(leaf.Marshal())
		checkpoint := pkitest.Must(SignCheckpoint(tlog.Tree{N: 1, Hash: tlog.RecordHash(data)}, key))
		proof := Proof{ProofVersion, serial, data, 0, nil, string(checkpoint.Note), [][]byte{certifier.LogKey(pkitest.PublicKey(key))}}
		path := filepath.Join(t.TempDir(), "proof.json")
		pkitest.Check(t, os.WriteFile(path, pkitest.Must(json.Marshal(proof)), 0o600))
		return path
	}
	sourceIn := func(certifier pkitest.CA) string {
		return logged(certifier, source.JSON.Serial(), Leaf{Source: &Source{source.JSON, source.X509.Raw, drugs.JSON.PublicKey.ID()}})
	}
	delegationIn := func(certifier pkitest.CA) string {
		return logged(certifier, drugs.JSON.Serial(), Leaf{WCA: &WCA{drugs.Authority, health.JSON.PublicKey.ID()}})
	}
	for name, tc := range map[string]struct {
		proofs []string
		want   warrant.Reason
	}{
		"the root's log":                       {[]string{sourceIn(root)}, ""},
		"a delegated log, publicly delegated":  {[]string{sourceIn(health), delegationIn(root)}, ""},
		"a delegated log alone":                {[]string{sourceIn(health)}, notLogged},
		"a delegation in the parent's own log": {[]string{sourceIn(health), delegationIn(health)}, notLogged},
		"a log that its issuer vouches for":    {[]string{sourceIn(drugs), delegationIn(root)}, notLogged},
		"the delegation, and not the source":   {[]string{delegationIn(root)}, notLogged},
	} {
		err := pkitest.Must(NewRequirement(verifier, tc.proofs, nil)).Check(t.Context(), credential)
		if warrant.ReasonOf(err) != tc.want || (err == nil) != (tc.want == "") {
			t.Errorf("%s: %v", name, err)
		}
	}
}
