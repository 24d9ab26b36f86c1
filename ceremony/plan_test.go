package ceremony

import (
	"crypto/ed25519"
	"maps"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/warrant"
)

func with(r Request, change func(*Request)) Request {
	change(&r)
	return r
}

func TestABadRootRequestIsRefusedAndLeavesNothing(t *testing.T) {
	w := newWorld(t)
	public := func(name string) string { return must(w.key(name)).private.Public().String() }
	good := with(rootRequest(), func(r *Request) {
		r.Operator, r.Custodians = public("olga"), []Custodian{{"ann", public("ann")}, {"Ben", public("ben")}}
	})
	second := func(c Custodian) func(*Request) {
		return func(r *Request) { r.Custodians = []Custodian{good.Custodians[0], c} }
	}
	for words, change := range map[string]func(*Request){
		"must be 2 to 2, not 1":      func(r *Request) { r.Threshold = 1 },
		"must be 2 to 2, not 3":      func(r *Request) { r.Threshold = 3 },
		"2 to 32 custodians":         func(r *Request) { r.Custodians = nil },
		"ann is named twice":         second(Custodian{"ANN", public("ben")}),
		"have the same SSH key":      second(Custodian{"ben", public("ann")}),
		"the custodian's name":       second(Custodian{"../ben", public("ben")}),
		"the key of ben: not an SSH": second(Custodian{"ben", "hello"}),
		"key of the operator":        func(r *Request) { r.Operator = "" },
		"the root's name":            func(r *Request) { r.Name = "my root" },
		"must each be one line":      func(r *Request) { r.Basis = "fine\n  Domains  none" },
		"the token's label":          func(r *Request) { r.Token = strings.Repeat("x", 33) },
		"give it alone":              func(r *Request) { r.Scope = []string{"*", "genomics"} },
		"the public URL is not":      func(r *Request) { r.PublicURL = "ca.example.org" },
		"CRL could end before":       func(r *Request) { r.StatusValidity = time.Hour },
		"root-1 could end before":    func(r *Request) { r.Validity = time.Hour },
		"not a kind of ceremony":     func(r *Request) { r.Kind = "party" },
		"the archive has no root":    func(r *Request) { r.Kind = CRL },
	} {
		_, err := w.Archive.Plan(with(good, change))
		wantRefusal(t, err, words)
	}
	if _, err := os.Stat(w.Archive.Dir); !os.IsNotExist(err) {
		t.Errorf("the archive was made: %v", err)
	}
	must(w.Archive.Plan(good))
	_, err := w.Archive.Plan(good)
	wantRefusal(t, err, "is open")
}

func TestALaterRequestMustFitTheRoot(t *testing.T) {
	w := newWorld(t)
	delegate := newCSR("ocsp")
	w.hold(with(rootRequest(), func(r *Request) {
		r.Scope, r.Validity, r.PublicURL, r.OCSPCSR = []string{"genomics", "pharmacology"}, 100*24*time.Hour, "", delegate
	}))
	health := domainRequest("health")
	_, err := w.Archive.Plan(health)
	wantRefusal(t, err, "needs the CA's public URL")

	unnamed := with(health, func(r *Request) { r.CSR, r.Name, r.PublicURL = newCSR("x"), "health", "http://ca.example.org/" })
	w.hold(unnamed)
	published := w.hold(health).Publications()[0]
	crl, responder := status(published)
	for _, end := range []time.Time{published.Issued[1].X509.NotAfter, crl.NextUpdate, responder.NotAfter} {
		if !end.Equal(published.Root.X509.NotAfter) {
			t.Errorf("something ends at %s, and not with its root", end)
		}
	}

	_, edKey, _ := ed25519.GenerateKey(nil)
	before := snapshot(w.Archive.Dir)
	for words, r := range map[string]Request{
		"has a root already":      rootRequest(),
		"there is no root other":  {Kind: CRL, Root: "other"},
		"before the plan would":   {Kind: CRL, Expiry: 101 * 24 * time.Hour},
		"delegate's key is a WCA": {Kind: CRL, OCSPCSR: unnamed.CSR},
		"or another service's":    {Kind: CRL, LogCSR: delegate},
		"give the right one":      {Kind: CRL, OCSPCSR: health.CSR},
		"needs a new name":        {Kind: Rollover, Name: "root-1"},
		"label of the token of":   {Kind: Rollover, Name: "root-2", Token: "root-1"},
		"health has 2 keys":       {Kind: Revoke, Name: "health", Reason: warrant.OperatorDecision},
		"has certified no WCA":    {Kind: Revoke, Name: "root-1", Reason: warrant.OperatorDecision},
		"not a reason":            {Kind: Revoke, Name: "health", Reason: "spite"},
		"needs a scope":           {Kind: Domain, CSR: newCSR("urn:wca:authority:legal")},
		"is a root's name":        domainRequest("root-1"),
		"exceeds that of root-1":  with(health, func(r *Request) { r.Scope = []string{"*"} }),
		"not for urn:":            with(health, func(r *Request) { r.Name = "legal" }),
		"a key has one name":      with(unnamed, func(r *Request) { r.Name = "legal" }),
		"carries no urn":          with(unnamed, func(r *Request) { r.Name = "" }),
		"is an OCSP delegate's":   with(unnamed, func(r *Request) { r.CSR = delegate }),
		"must be ECDSA P-256":     with(unnamed, func(r *Request) { r.CSR = must(pki.NewCSR(edKey, "x")) }),
	} {
		_, err := w.Archive.Plan(r)
		wantRefusal(t, err, words)
	}
	if !maps.Equal(before, snapshot(w.Archive.Dir)) {
		t.Error("a refused request changed the archive")
	}

	// One key of the two is revoked by its id, the other by its serial.
	for i, name := range []string{strings.ToUpper(published.Issued[0].JSON.PublicKey.ID()), "0x" + published.Issued[1].JSON.Serial().String()} {
		crl, _ := status(w.hold(Request{Kind: Revoke, Name: name, Reason: warrant.StandingChange}).Publications()[0])
		if entries := crl.RevokedCertificateEntries; len(entries) != i+1 || entries[i].SerialNumber.Cmp(published.Issued[i].X509.SerialNumber) != 0 {
			t.Errorf("revoking %s gave %v", name, entries)
		}
	}
	_, err = w.Archive.Plan(Request{Kind: Revoke, Name: "health", Reason: warrant.OperatorDecision})
	wantRefusal(t, err, "revoked already")
}

func TestEveryKindSaysWhatItDoesAndRehearsesWithoutATrace(t *testing.T) {
	w := newWorld(t)
	health := with(domainRequest("health"), func(r *Request) { r.OCSPCSR, r.LogCSR = newCSR("ocsp"), newCSR("log") })
	healthKey := must(pki.ParseCSR(health.CSR)).Key.ID()
	for _, c := range []struct {
		request Request
		says    []string
	}{
		{rootRequest(), []string{"Make a new root", "Example Trust", "ALL domains", "2050-01-02", "any 2 of these 3"}},
		{health, []string{"Certify a new Domain WCA", "genomics, pharmacology", healthKey, "a NEW KEY", "transparency log", "http://ca.example.org"}},
		{Request{Kind: Revoke, Name: "health", Reason: warrant.KeyCompromise}, []string{"REVOKE", healthKey, "key-compromise"}},
		{Request{Kind: CRL}, []string{"(CRL)", "renewed"}},
		{Request{Kind: Reshare, Custodians: people("ann", "dee")}, []string{"new PINs", "NEW\n", "must be destroyed"}},
		{Request{Kind: Restore, Token: "spare"}, []string{`"spare"`, "from its"}},
		{Request{Kind: Rollover, Name: "root-2", NoBackup: true}, []string{"succeed root-1", "NONE: if the token is lost"}},
	} {
		p := w.plan(c.request)
		archive, tokens := snapshot(w.Archive.Dir), snapshot(w.hsm.Tokens)
		minutes, err := w.Archive.Rehearse(RunOptions{Module: w.Module, Approvals: w.answers(p, "ann")})
		if err != nil || !strings.HasPrefix(minutes, "REHEARSAL") {
			t.Fatalf("%s: %v", c.request.Kind, err)
		}
		if !maps.Equal(archive, snapshot(w.Archive.Dir)) || !maps.Equal(tokens, snapshot(w.hsm.Tokens)) {
			t.Errorf("rehearsing %s changed the archive or a token", c.request.Kind)
		}
		for _, words := range c.says {
			if text := p.Plan.String(); !strings.Contains(text, words) || !strings.Contains(minutes, words) {
				t.Errorf("%q is missing from the plan or the minutes:\n%s\n%s", words, text, minutes)
			}
		}
		if c.request.Kind == Root || c.request.Kind == Domain {
			w.hold(c.request)
		} else {
			must(w.Archive.Cancel(false))
		}
	}

	w.plan(Request{Kind: Restore})
	_, err := w.Archive.Rehearse(RunOptions{Module: w.Module})
	wantRefusal(t, err, "is in use")
}
