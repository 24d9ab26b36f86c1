package oidc

import (
	"testing"
	"time"

	"github.com/warrant-ca/wcad/internal/oidc/oidctest"
	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
)

func TestAWithdrawnKeyStopsWorkingThoughTheClockWasSetBack(t *testing.T) {
	provider, now := oidctest.Start(), time.Now()
	defer provider.Close()
	issuer := Must(NewIssuer(provider.URL, "wcad"))
	tokenAt := func(at time.Time) *Token { return Must(Parse(provider.Sign(provider.Claims("job", "wcad", at)))) }
	Must(issuer.Verify(t.Context(), tokenAt(now.Add(time.Hour)), now.Add(time.Hour)))

	withdrawn := tokenAt(now)
	provider.Rotate()
	if identity, err := issuer.Verify(t.Context(), withdrawn, now); err == nil {
		t.Errorf("got %+v", identity)
	}
	Must(issuer.Verify(t.Context(), tokenAt(now), now))
}
