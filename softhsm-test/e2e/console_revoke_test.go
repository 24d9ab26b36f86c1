package e2e

import (
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"testing"

	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/internal/trial/trialtest"
	"github.com/warrant-ca/wcad/registry"
)

func (s site) testConfirmation(t *testing.T) {
	ctx, operator, a := t.Context(), s.signedIn(registry.RoleOperator), Must(trialtest.Application("renewer"))
	var issued []string // newest first
	renew := func() {
		a.Follows = Must(s.Admin.Approve(ctx, Must(s.Admin.Enrol(ctx, a)).Enrolment.ID, "checked")).Serial.String()
		issued = slices.Insert(issued, 0, a.Follows)
	}
	// read returns the serials on a page, and its form filled in.
	read := func(page string) (serials []string, form url.Values) {
		for _, match := range regexp.MustCompile(`/console/certificates/(\w+)`).FindAllStringSubmatch(page, -1) {
			serials = append(serials, match[1])
		}
		form = url.Values{"confirmation": {"renewer"}}
		for _, match := range regexp.MustCompile(`type="hidden" name="(\w+)" value="([^"]*)"`).FindAllStringSubmatch(page, -1) {
			form.Set(match[1], match[2])
		}
		return serials, form
	}
	for range 33 { // one more than a look-up shows
		renew()
	}
	_, page := operator.send("/operator/revoke?target=renewer&reason=key-compromise", nil)
	shown, form := read(page)
	if !slices.Equal(shown, issued) {
		t.Errorf("the operator is asked about %d of %d certificates", len(shown), len(issued))
	}

	renew()
	response, page := operator.send("/operator/revoke", form)
	if shown, form = read(page); response.StatusCode != http.StatusConflict || !slices.Equal(shown, issued) || strings.Contains(page, "badge revoked") {
		t.Fatalf("with a certificate that the operator has not seen: %s\n%.3000s", response.Status, page)
	}
	_, page = operator.send("/operator/revoke", form)
	if shown, _ = read(page); !slices.Equal(shown, issued) || strings.Count(page, "badge revoked") != len(issued) {
		t.Errorf("confirmed again: %.3000s", page)
	}
}
