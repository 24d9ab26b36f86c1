package translog

import (
	"fmt"
	"testing"
	"time"

	"github.com/transparency-dev/tessera/api/layout"
	"golang.org/x/mod/sumdb/tlog"
	"pgregory.net/rapid"

	"github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/warrant"
)

func sourceLeaf(issuer pkitest.CA, name string) Leaf {
	source := issuer.NewSource(name, pkitest.NewKey())
	return Leaf{Source: &Source{source.JSON, source.X509.Raw, issuer.JSON.PublicKey.ID()}}
}

func TestLeafThatCouldHideAFactIsRefused(t *testing.T) {
	const start, head = `{"time":"2026-01-01T00:00:00Z",`, `"audit_head":{"sequence":1,"hash":""}`
	must(ParseLeaf([]byte(start + `"version":1,` + head + `}`)))
	for _, rest := range []string{
		`"version":1`, `"version":2,` + head, `"version":1,"suspension":{},` + head,
		`"version":1,"transcript":{},` + head, `"version":1,` + head + `,` + head,
	} {
		wantError(t, rest, errorOf(ParseLeaf([]byte(start+rest+`}`))), "a log entry")
	}
}

func errorOf[T any](_ T, err error) error { return err }

func FuzzLeaf(f *testing.F) {
	wca := pkitest.NewRoot("root", time.Now()).NewWCA("health")
	for _, leaf := range []Leaf{sourceLeaf(wca, "drugs"), {WCA: &WCA{Authority: wca.Authority}}, {Transcript: &Transcript{}}} {
		f.Add(must(leaf.Marshal()))
	}
	f.Add([]byte(`{"version":1,"source":{}}`))
	f.Add([]byte(`{"version":1,"wca":{}}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		leaf, err := ParseLeaf(data)
		if err != nil {
			return
		}
		if _, reported := (Watch{}).News(0, leaf); reported != (leaf.AuditHead == nil && leaf.Statement == nil) {
			t.Errorf("reported: %t", reported)
		}
	})
}

func TestWatchReportsItsSourcesItsDomainsAndTheWCAsAboveThem(t *testing.T) {
	const drugs, genomics = "urn:wca:source:drugs", "urn:wca:domain:genomics"
	wca := pkitest.NewRoot("root", time.Now()).NewWCA("health")
	leaves := []Leaf{
		sourceLeaf(wca, "drugs"), sourceLeaf(wca, "other"), {WCA: &WCA{Authority: wca.Authority}},
		{Revocation: &Revocation{Subject: drugs, Domain: pkitest.Domain}}, {Revocation: &Revocation{Subject: string(wca.JSON.ID)}},
		{Transcript: &Transcript{}}, {AuditHead: &AuditHead{}},
	}
	for want, watch := range map[string]Watch{
		"[0 1 2 3 4 5]": {},
		"[0 2 3 4]":     {Sources: []warrant.SourceID{drugs}},
		"[0 1 2 3 4]":   {Domains: []warrant.Domain{pkitest.Domain}},
		"[4]":           {Domains: []warrant.Domain{genomics}},
	} {
		var got []int
		for i, leaf := range leaves {
			if _, ok := watch.News(int64(i), leaf); ok {
				got = append(got, i)
			}
		}
		if fmt.Sprint(got) != want {
			t.Errorf("%v reports %v, want %s", watch, got, want)
		}
	}
}

func TestTilePathsAreTesseras(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		level, index, width := rapid.IntRange(-1, 2).Draw(t, "level"), rapid.Uint64Range(0, 1<<32).Draw(t, "index"), rapid.IntRange(1, 256).Draw(t, "width")
		path := layout.EntriesPath(index, uint8(width))
		if level != EntriesLevel {
			path = layout.TilePath(uint64(level), index, uint8(width))
		}
		if tile, err := ParseTilePath(path[len("tile/"):]); err != nil || tile != (tlog.Tile{H: 8, L: level, N: int64(index), W: width}) {
			t.Errorf("%s is %+v, %v", path, tile, err)
		}
	})
	for _, path := range []string{"", "0", "0/1", "0/000.p/0", "0/000.p/256", "data/000", "-1/000", "7/000", "0/x000/001", "0/x999/x999/x999/x999/x999/x999/999"} {
		wantError(t, path, errorOf(ParseTilePath(path)), "not a tile")
	}
}

func TestProofHoldsOnlyForItsCertificateInALogCertifiedAboveTheIssuer(t *testing.T) {
	root, key := pkitest.NewRoot("root", time.Now()), pkitest.NewKey()
	wca := root.NewWCA("health")
	leaf, other := sourceLeaf(wca, "drugs"), sourceLeaf(wca, "other")
	v := newView(key, append(statements("a", 0, 5), must(leaf.Marshal()), must(other.Marshal())))
	proofOf := func(index int64) Proof {
		return Proof{
			Version: ProofVersion, Leaf: v.leaves[index], Index: index, Path: must(tlog.ProveRecord(7, index, &v.hashes)),
			Checkpoint: string(v.checkpoint.Note), KeyCertificates: [][]byte{root.LogKey(pkitest.PublicKey(key))},
		}
	}
	chain := []warrant.WCACertificate{wca.JSON, root.JSON}
	check(t, proofOf(5).Verify(leaf.Source.Certificate, chain))
	wantError(t, "another issuer", proofOf(5).Verify(leaf.Source.Certificate, []warrant.WCACertificate{root.NewWCA("health").JSON, root.JSON}), "another certificate")
	for _, c := range []struct {
		want  string
		alter func(*Proof)
	}{
		{"another certificate", func(p *Proof) { *p = proofOf(6) }},
		{"another certificate", func(p *Proof) { *p = proofOf(0) }},
		{"does not lead", func(p *Proof) { p.Index-- }},
		{"does not lead", func(p *Proof) { p.Path[0][0] ^= 1 }},
		{"not signed by", func(p *Proof) { p.Checkpoint = string(newView(pkitest.NewKey(), v.leaves).checkpoint.Note) }},
		{"not certified", func(p *Proof) { p.KeyCertificates = [][]byte{wca.LogKey(pkitest.PublicKey(key))} }},
		{"not certified", func(p *Proof) {
			p.KeyCertificates = [][]byte{root.Delegate(pkitest.PublicKey(key), root.X509.NotAfter).Raw}
		}},
		{"version", func(p *Proof) { p.Version++ }},
	} {
		p := proofOf(5)
		c.alter(&p)
		wantError(t, "an altered proof", p.Verify(leaf.Source.Certificate, chain), c.want)
	}
}
