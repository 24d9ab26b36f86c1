package warrant_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/warrant-ca/wcad/warrant"
)

func TestChainMustLeadToAPinnedRootWithinEveryScope(t *testing.T) {
	root := newRoot("root", warrant.AllDomains)
	health := root.certify("health", p256Key(), pharmacology, genomics)
	drugs := health.certify("drugs", ed25519Key(), pharmacology)
	genes := root.certify("genes", p256Key(), genomics)
	wider := genes.certify("wider", p256Key(), pharmacology)
	wildcard := root.certify("wildcard", p256Key(), warrant.AllDomains, pharmacology)
	regained := health.certify("regained", p256Key(), warrant.AllDomains)
	belowRegained := regained.certify("below", p256Key(), pharmacology)
	impostor := newRoot("root", warrant.AllDomains)
	forged := impostor.certify("health", p256Key(), pharmacology)
	widened := genes
	widened.Scope = warrant.Scope{pharmacology}
	renamed := health
	renamed.ID = "urn:wca:authority:other"

	verifier := offline(t, day(50), root.WCACertificate)
	for name, tc := range map[string]struct {
		certificate *warrant.Certificate
		want        warrant.Reason
	}{
		"one WCA":                     {signedUnder(t, health, health), ""},
		"two WCAs":                    {signedUnder(t, drugs, drugs, health), ""},
		"trailing root":               {signedUnder(t, health, health, root), ""},
		"missing link":                {signedUnder(t, drugs, drugs), warrant.UntrustedRoot},
		"no chain":                    {signedUnder(t, health), warrant.UntrustedRoot},
		"wrong order":                 {signedUnder(t, drugs, health, drugs), warrant.UntrustedRoot},
		"another WCA's chain":         {signedUnder(t, drugs, health), warrant.BadCertificateSignature},
		"issuer misnamed":             {signedUnder(t, renamed, health), warrant.BadCertificateSignature},
		"scope edited":                {signedUnder(t, widened, widened), warrant.BadCertificateSignature},
		"same-named root":             {signedUnder(t, forged, forged), warrant.BadCertificateSignature},
		"same-named root brought too": {signedUnder(t, forged, forged, impostor), warrant.UntrustedRoot},
		"issued by the root":          {signedUnder(t, root), warrant.DomainOutOfScope},
		"issued by a wildcard":        {signedUnder(t, wildcard, wildcard), warrant.DomainOutOfScope},
		"wider than its parent":       {signedUnder(t, wider, wider, genes), warrant.DomainOutOfScope},
		"wildcard under a list":       {signedUnder(t, belowRegained, belowRegained, regained, health), warrant.DomainOutOfScope},
	} {
		wantReason(t, name, verifier.Verify(t.Context(), tc.certificate), tc.want)
	}
}

func TestRootWithAListedScopeIssuesNoSourceEither(t *testing.T) {
	root := newRoot("root", pharmacology)
	err := offline(t, day(50), root.WCACertificate).Verify(t.Context(), signedUnder(t, root, root))
	wantReason(t, "root", err, warrant.DomainOutOfScope)
}

func TestCrossSignedRootIsTrustedFromEitherSide(t *testing.T) {
	old, next := newRoot("old", warrant.AllDomains), newRoot("next", warrant.AllDomains)
	cross := old.certify("next", next.key, warrant.AllDomains)
	health := next.certify("health", p256Key(), pharmacology)
	c := signedUnder(t, health, health, cross)
	for root, links := range map[*authority]int{&old: 3, &next: 2} {
		chain, err := offline(t, day(50), root.WCACertificate).VerifyCredential(t.Context(), c.Credential)
		if err != nil || len(chain.Links()) != links || chain.WCAs()[links-1].ID != root.ID {
			t.Errorf("pinning %s: %v, %v", root.ID, chain, err)
		}
	}
}

func TestASourceGoesOnSigningAfterTheOverlapEnds(t *testing.T) {
	old, next := newRoot("old", warrant.AllDomains), newRoot("next", warrant.AllDomains)
	cross := old.certify("next", next.key, warrant.AllDomains)
	cross.ValidUntil = stamp(15) // the signer's clock reads day 20
	health, key, call := next.certify("health", p256Key(), pharmacology), p256Key(), aCall()
	call.Timestamp = warrant.Timestamp{}
	c, err := newSigner(key, health.source(key), health, old.resign(cross)).Sign(t.Context(), call)
	check(t, err)
	wantReason(t, "the new root", offline(t, day(20), next.WCACertificate).Verify(t.Context(), c), "")
	wantReason(t, "the old root", offline(t, day(20), old.WCACertificate).Verify(t.Context(), c), warrant.Expired)
}

func TestRootsMayShareAName(t *testing.T) {
	first, second := newRoot("root", warrant.AllDomains), newRoot("root", warrant.AllDomains)
	verifier := offline(t, day(50), first.WCACertificate, second.WCACertificate)
	for _, root := range []authority{first, second} {
		health := root.certify("health", p256Key(), pharmacology)
		check(t, verifier.Verify(t.Context(), signedUnder(t, health, health)))
	}
}

func TestChainHasAtMostEightWCAs(t *testing.T) {
	root := newRoot("root", warrant.AllDomains)
	chain := []authority{root}
	for i := range 8 {
		chain = append([]authority{chain[0].certify(fmt.Sprint("wca", i), p256Key(), pharmacology)}, chain...)
	}
	check(t, offline(t, day(50), root.WCACertificate).Verify(t.Context(), signedUnder(t, chain[0], chain...)))

	nine := make([]warrant.WCACertificate, 9)
	for i := range nine {
		nine[i] = chain[0].WCACertificate
	}
	_, err := warrant.NewCredential(chain[0].source(p256Key()), nine)
	wantReason(t, "nine", err, warrant.TooLarge)
}

func TestShortEntryNeedsTheKnownCertificate(t *testing.T) {
	root := newRoot("root", warrant.AllDomains)
	health := root.certify("health", p256Key(), pharmacology)
	short := authority{WCACertificate: warrant.WCACertificate{ID: health.ID, Parent: root.ID, Signature: health.Signature}}
	c := signedUnder(t, health, short)
	edited := health.WCACertificate
	edited.ValidUntil = stamp(301)

	for name, tc := range map[string]struct {
		known []warrant.WCACertificate
		want  warrant.Reason
	}{
		"held":         {[]warrant.WCACertificate{health.WCACertificate}, ""},
		"not held":     {nil, warrant.UntrustedRoot},
		"held, edited": {[]warrant.WCACertificate{edited}, warrant.BadCertificateSignature},
		"another held": {[]warrant.WCACertificate{root.certify("health", p256Key(), pharmacology).WCACertificate}, warrant.BadCertificateSignature},
	} {
		verifier := must(warrant.NewVerifier(warrant.Config{
			Roots: []warrant.WCACertificate{root.WCACertificate}, Known: tc.known, Offline: true,
			Now: func() time.Time { return day(50) },
		}))
		wantReason(t, name, verifier.Verify(t.Context(), c), tc.want)
	}
}

func TestEveryCertificateMustBeValidAtBothTimesInclusively(t *testing.T) {
	root := newRoot("root", warrant.AllDomains)
	health := root.certify("health", p256Key(), pharmacology)
	health.ValidUntil = stamp(90) // before the source's day 100
	health = root.resign(health)
	key := p256Key()
	signer := newSigner(key, health.source(key), health)

	for _, tc := range []struct {
		signed, judged time.Time
		want           warrant.Reason
	}{
		{day(10), day(90), ""},
		{day(90), day(10), ""},
		{day(10).Add(-1), day(50), warrant.NotYetValid},
		{day(50), day(10).Add(-1), warrant.NotYetValid},
		{day(90).Add(1), day(50), warrant.Expired},
		{day(50), day(90).Add(1), warrant.Expired},
	} {
		call := aCall()
		call.Timestamp = warrant.NewTimestamp(tc.signed)
		err := offline(t, tc.judged, root.WCACertificate).Verify(t.Context(), must(signer.Sign(t.Context(), call)))
		wantReason(t, fmt.Sprint(tc.signed, tc.judged), err, tc.want)
	}
}

func TestOnlyAnIntactRootCanBePinned(t *testing.T) {
	root := newRoot("root", warrant.AllDomains)
	edited, unsigned := root.WCACertificate, root.WCACertificate
	edited.ValidUntil, unsigned.Signature = stamp(999), nil
	for name, tc := range map[string]struct {
		root warrant.WCACertificate
		ok   bool
	}{
		"null signature": {unsigned, true},
		"edited":         {edited, false},
		"a Domain WCA":   {root.certify("health", p256Key(), genomics).WCACertificate, false},
		"empty":          {warrant.WCACertificate{}, false},
	} {
		_, err := warrant.NewVerifier(warrant.Config{Roots: []warrant.WCACertificate{tc.root}, Offline: true})
		if (err == nil) != tc.ok {
			t.Errorf("%s: %v", name, err)
		}
	}
}
