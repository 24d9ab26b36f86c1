package e2e

import (
	"net/url"
	"regexp"
	"strings"
	"testing"

	"github.com/warrant-ca/wcad/ca"
	"github.com/warrant-ca/wcad/internal/api"
	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/warrant"
)

// A delegate's registry has its parent's certificates, but never hears of their revocation.
func TestADelegatesConsoleDoesNotSpeakForItsParent(t *testing.T) {
	t.Parallel()
	ctx, parent, theirs := t.Context(), newSite(t), newTrial(t, "")
	roots := parent.trial.Path("root.json") + "," + theirs.Path("root.json")
	child := site{trial: theirs, t: t, Daemon: theirs.serve("log-mirror", "WCAD_ROOT="+roots)}
	Must(child.Admin.Import(ctx, Must(parent.Admin.Delegate(ctx, ca.Delegation{
		Name: "drugs", Parent: Must(parent.Issue(ctx, "first")).IssuerKeyID, Scope: []string{"pharmacology"}, Organization: "Institute", Basis: "Agreement",
		CSR: Must(child.Admin.RequestIssuer(ctx, ca.IssuerRequest{Name: "drugs"})).WCA,
	}))))
	w := child.warrant("delegated", "Example Agency", "an answer")
	Must(parent.Admin.RevokeIssuer(ctx, api.Revocation{Target: "drugs", Reason: warrant.KeyCompromise}))

	for want, s := range map[string]site{"<code>revoked": parent, "<code>status_unavailable": child} {
		public := s.visitor(s.PublicURL)
		if _, page := public.send("/console/check", url.Values{"warrant": {string(w.AppendJSON(nil))}}); !strings.Contains(page, want) {
			t.Errorf("want %s in\n%.1500s", want, page)
		}
		_, page := public.send("/", nil)
		links := regexp.MustCompile(`href="(crl/[^"]+)"`).FindAllStringSubmatch(page, -1)
		for _, link := range links {
			if status := public.status("/"+link[1], nil); status != 200 {
				t.Errorf("the hierarchy links to %s: %d", link[1], status)
			}
		}
		if len(links) < 2 {
			t.Errorf("the hierarchy links to %d CRLs", len(links))
		}
	}
}
