package e2e

import (
	"fmt"
	"html"
	"maps"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"time"

	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

func TestTheConsoleWorksByKeyboardInChromium(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	genuine := s.warrant("drug-interactions", "Example Medicines Agency", `{"interaction":"major","effect":"raises the risk of bleeding"}`)
	hostile := s.warrant("hostile", markup, markup+"\u202egpj.exe")
	s.apply("trial-register", "Example Trials Office")
	s.apply("impostor", markup)
	b := newBrowser(t, s.serverCertificate())

	b.open(s.PublicURL)
	b.shows("Root", "Domain WCA", "It does not prove that the answer is true")
	b.fits("hierarchy")
	b.press("pharmacology")
	b.shows("drug-interactions", markup)
	b.fits("sources")
	b.paste("Name, organization or serial", "<IMG")
	b.press("Search")
	if strings.Contains(b.evaluate("document.body.innerText"), "drug-interactions") {
		t.Error("the search leaves nothing out")
	}
	b.press("hostile")
	b.shows(markup)
	b.press(hostile.Credential.Source().Serial().String())
	b.shows("active", markup, "Proof that it is in the log", "— ")
	b.fits("certificate")
	b.press("Ceremonies")
	b.press("001-root")
	b.shows("MINUTES OF KEY CEREMONY", "NEW SHARES CONFIRMED BY")
	b.fits("ceremony")
	check := func(w *warrant.Certificate, wanted ...string) {
		b.press("Check a warrant")
		b.paste("A warrant", string(w.AppendJSON(nil)))
		b.press("Check")
		b.shows(wanted...)
	}
	check(genuine, "Valid. Example Medicines Agency gave this answer", "not that the answer is true", "raises the risk of bleeding")
	b.fits("check")
	check(hostile, "Valid.", markup+`\u202egpj.exe`)

	link := s.adminLink()
	b.open(link)
	b.press("Sign in")
	b.shows("Audit queue", "trial-register", markup)
	b.fits("queue")
	if cookies := b.evaluate("document.cookie"); cookies != "" {
		t.Errorf("a script could read %s", cookies)
	}
	b.press("trial-register")
	b.fits("enrolment")
	b.paste("What you checked", "Called the office.\n"+markup+"\u202e")
	b.press("Approve")
	b.shows("issued", "Called the office.\n"+markup)
	b.press("Audit queue")
	b.press("impostor")
	b.paste("Why", "No mandate")
	b.press("Reject")
	b.shows("rejected", "No mandate")

	b.press("Revoke")
	b.paste("Source or serial", "Drug-Interactions")
	b.choose("Reason", "mis")
	b.press("Review")
	b.shows("misrepresentation", genuine.Credential.Source().Serial().String(), "active")
	b.fits("confirm")
	b.paste("Type", "hostile")
	b.press("Revoke")
	b.shows("nothing was revoked", "active")
	b.paste("Type", "drug-interactions")
	b.press("Revoke")
	b.shows("are revoked")
	b.press("Expiries")
	b.paste("Days ahead", "366")
	b.press("Show")
	b.shows("trial-register", "hostile", "OCSP delegate")
	b.fits("expiries")
	b.press("Audit trail")
	b.shows("operator.sign-in", "enrolment.reject", "certificate.revoke", markup)
	b.fits("trail")
	b.press("Sign out")
	b.open(s.URL)
	b.shows("You are not signed in")
	b.open(link)
	b.press("Sign in")
	b.shows("has been used")

	b.open(s.PublicURL)
	check(genuine, "Refused: revoked", "for misrepresentation")
	b.fits("refused")
}

func TestTheConsoleGuardsItsPages(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	t.Run("each role has the API's rights", s.testRoles)
	t.Run("a forged form does nothing", s.testForgery)
	t.Run("no check is shown as passed before it is made", s.testExplanations)
	t.Run("bad input gets a page that says why", s.testBadInput)
	t.Run("what is confirmed is what is revoked", s.testConfirmation)
	t.Run("a link puts no words on a page", s.testLinks)
	t.Run("paging reaches everything once", s.testPaging)
}

func (s site) testRoles(t *testing.T) {
	visitors := map[string]*visitor{
		"stranger": s.visitor(s.URL), "auditor": s.signedIn(registry.RoleAuditor), "operator": s.signedIn(registry.RoleOperator),
	}
	for route, roles := range map[string]string{
		"GET /operator/": "auditor operator", "GET /operator/enrolments/1": "auditor operator", "GET /operator/expiries": "auditor operator",
		"POST /operator/enrolments/1/approval": "auditor", "POST /operator/enrolments/1/rejection": "auditor", "GET /operator/trail": "auditor",
		"GET /operator/revoke": "operator", "POST /operator/revoke": "operator",
	} {
		method, path, _ := strings.Cut(route, " ")
		for who, v := range visitors {
			var form url.Values
			if method == "POST" {
				form = url.Values{"csrf": {v.csrf}}
			}
			status, refusal := v.status(path, form), map[bool]int{true: 401, false: 403}[who == "stranger"]
			if may := strings.Contains(roles, who); may && status != 200 && status != 400 && status != 404 || !may && status != refusal {
				t.Errorf("%s as %s: %d", route, who, status)
			}
		}
		if status := s.visitor(s.PublicURL).status(path, nil); status != 404 {
			t.Errorf("%s on the public listener: %d", path, status)
		}
	}
	if status := visitors["auditor"].status("/v1/events", nil); status != 401 {
		t.Errorf("the API with a session: %d", status)
	}
	Must(s.Admin.Dismiss(t.Context(), "the-auditor"))
	if status := visitors["auditor"].status("/operator/", nil); status != 401 {
		t.Errorf("a dismissed auditor's session: %d", status)
	}
}

func (s site) testForgery(t *testing.T) {
	admin, other, id := s.signedIn(registry.RoleAdmin), s.signedIn(registry.RoleAdmin), s.apply("awaited", "Example Agency")
	approve := func(csrf string, headers ...string) int {
		return admin.status("/operator/enrolments/"+id+"/approval", url.Values{"csrf": {csrf}, "evidence": {"one\r\ntwo"}}, headers...)
	}
	for name, status := range map[string]int{
		"no token": approve(""), "another session's token": approve(other.csrf),
		"from the public listener":          approve(admin.csrf, "Sec-Fetch-Site", "same-site"),
		"from another site, an old browser": approve(admin.csrf, "Origin", "https://other.example"),
		"a sign-in from another site":       admin.status("/operator/sign-in", url.Values{}, "Sec-Fetch-Site", "cross-site"),
	} {
		if status != 403 {
			t.Errorf("%s: %d", name, status)
		}
	}
	if e := Must(s.Admin.Enrolment(t.Context(), id)); len(e.Audits) != 0 {
		t.Fatalf("forged forms gave %+v", e)
	}
	approve(admin.csrf, "Sec-Fetch-Site", "same-origin")
	if e := Must(s.Admin.Enrolment(t.Context(), id)); e.State != registry.Issued || e.Audits[0].Auditor != "the-admin" || e.Audits[0].Evidence != "one\ntwo" {
		t.Errorf("the real form gave %+v", e)
	}

	// A copy of the cookie is of no use after its owner has signed out.
	cookie := admin.client.Jar.Cookies(Must(url.Parse(s.URL)))[0].String()
	before := s.visitor(s.URL).status("/operator/", nil, "Cookie", cookie)
	admin.status("/operator/sign-out", url.Values{"csrf": {admin.csrf}})
	if after := s.visitor(s.URL).status("/operator/", nil, "Cookie", cookie); before != 200 || after != 401 {
		t.Errorf("the cookie gives %d, and %d after signing out", before, after)
	}
}

func (s site) testLinks(t *testing.T) {
	const words = "vouched-for"
	auditor, stranger, path := s.signedIn(registry.RoleAuditor), s.visitor(s.URL), "/operator/enrolments/"+s.apply("linked", "Example Agency")
	for _, v := range []*visitor{auditor, stranger} {
		if _, page := v.send(path+"?evidence="+words+"&reason="+words, nil); strings.Contains(page, words) {
			t.Errorf("the link's words are in\n%s", page)
		}
		if _, page := v.send(path+"/approval", url.Values{"csrf": {v.csrf}, "evidence": {words + "\a"}}); !strings.Contains(page, words) {
			t.Errorf("a refused form's words are not in\n%s", page)
		}
	}
	// The longest note fits, however a browser encodes it, but a stranger gets nothing much longer sent back.
	for size, want := range map[int]int{8 << 10: 401, 24 << 10: 413} {
		if status := stranger.status(path+"/approval", url.Values{"evidence": {strings.Repeat("\r\n", size)}}); status != want {
			t.Errorf("a note of %d lines: %d", size, status)
		}
	}
}

// Faults pile up from the last check to the first. Had the verifier another
// order than the page, a check that must fail would show as passed.
func (s site) testExplanations(t *testing.T) {
	w, public := s.warrant("explained", "Example Agency", "a secret claim"), s.visitor(s.PublicURL)
	source, chain := w.Credential.Source(), w.Credential.ChainProof()
	for i, fault := range []func(){
		func() {},
		func() { Check(t, s.Revoke(t.Context(), source.Serial())) },
		func() { w.Attestation.AgentID = "another" },
		func() { w.Attestation.Timestamp = warrant.NewTimestamp(time.Now().AddDate(-1, 0, 0)) },
		func() { source.Anchor.Organization = "Another Agency" },
		func() { chain = chain[:1]; chain[0].Parent = "urn:wca:authority:another" },
		func() { w.Attestation.SourceID = "urn:wca:source:another" },
		func() { w.Attestation.Nonce = []byte{1} },
	} {
		fault()
		w.Credential = Must(warrant.NewCredential(source, chain))
		_, page := public.send("/console/check", url.Values{"warrant": {"\ufeff\r\n" + string(w.AppendJSON(nil)) + "\r\n\r\n"}})
		var got string
		for _, badge := range regexp.MustCompile(`class="badge (\w+)"`).FindAllStringSubmatch(page, -1) {
			got += badge[1] + " "
		}
		want := strings.Repeat("passed ", 7-i) + strings.Repeat("failed ", min(i, 1)) + strings.Repeat("skipped ", max(i-1, 0))
		if verdict, _, _ := strings.Cut(page, "<textarea"); got != want || strings.Contains(verdict, "a secret claim") != (i == 0) {
			t.Errorf("with %d faults: %s\n%s", i, got, page)
		}
	}
}

func (s site) testBadInput(t *testing.T) {
	public := s.visitor(s.PublicURL)
	pasted := func(text string) url.Values { return url.Values{"warrant": {text}} }
	for _, tc := range []struct {
		path   string
		form   url.Values
		status int
		want   string
	}{
		{"/console/check", pasted(""), 400, "paste one warrant"},
		{"/console/check", pasted("{}\n{}"), 400, "paste one warrant"},
		{"/console/check", pasted(markup), 200, "malformed"},
		{"/console/check", pasted(strings.Repeat("[", 10_000)), 200, "Refused"},
		{"/console/check", pasted(strings.Repeat("x", 257<<10)), 413, "256 KiB"},
		{"/console/sources?q=%00", nil, 400, "control or invisible"},
		{"/console/sources?q=%zz", nil, 400, "cannot be read"},
		{"/console/sources?domain=tides", nil, 404, "there is no domain"},
		{"/console/sources/nobody", nil, 404, "there is no source"},
		{"/console/certificates/%3Cimg%3E", nil, 400, "not a serial"},
		{"/console/ceremonies/00", nil, 404, "there is no transcript"},
	} {
		response, page := public.send(tc.path, tc.form)
		policy := response.Header.Get("Content-Security-Policy")
		if response.StatusCode != tc.status || !strings.Contains(page, tc.want) || strings.Contains(page, "<img") || !strings.HasPrefix(policy, "default-src 'none';") {
			t.Errorf("%s %.40s: %s, policy %q\n%.3000s", tc.path, tc.form.Encode(), response.Status, policy, page)
		}
	}
}

func (s site) testPaging(t *testing.T) {
	want := map[string]int{}
	for i := range 51 {
		name := fmt.Sprint("paged-", i)
		Must(s.Issue(t.Context(), name))
		want[name]++
	}
	// walk follows a list's pages, and counts the matches of a pattern on them.
	walk := func(v *visitor, path, pattern string) (map[string]int, int) {
		for seen, pages := map[string]int{}, 1; ; pages++ {
			response, page := v.send(path, nil)
			for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(page, -1) {
				seen[match[1]]++
			}
			next := regexp.MustCompile(`rel="next" href="([^"]+)"`).FindStringSubmatch(page)
			if next == nil {
				return seen, pages
			}
			path = Must(response.Request.URL.Parse(html.UnescapeString(next[1]))).RequestURI()
		}
	}
	if got, pages := walk(s.visitor(s.PublicURL), "/console/sources?q=paged", `"Source"><a [^>]+>([\w-]+)`); !maps.Equal(got, want) || pages != 2 {
		t.Errorf("%d pages of sources: %v", pages, got)
	}
	admin := s.signedIn(registry.RoleAdmin)
	clear(want)
	for _, event := range Must(s.Admin.Events(t.Context(), 0)) {
		want[fmt.Sprint(event.Sequence)]++
	}
	for _, event := range Must(s.Admin.Events(t.Context(), int64(len(want)))) {
		want[fmt.Sprint(event.Sequence)]++
	}
	if got, pages := walk(admin, "/operator/trail", `"No.">(\d+)`); !maps.Equal(got, want) || pages < 2 {
		t.Errorf("%d pages of the trail: %v", pages, got)
	}
}
