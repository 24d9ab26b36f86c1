package console

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/warrant-ca/wcad/ca"
	"github.com/warrant-ca/wcad/internal/jsonl"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

// maxChecks bounds the checks in progress. From its form's first byte to its
// answer's last, each may hold a few megabytes for as long as the visitor dawdles.
const maxChecks = 32

func (c *Console) checkForm(v *visit) error { return show[*explanation](v, "check", nil) }

func (c *Console) check(v *visit) error {
	select {
	case c.checking <- struct{}{}:
		defer func() { <-c.checking }()
	default:
		return refusal(http.StatusTooManyRequests, "too many warrants are being checked; try again shortly, or use wcad verify")
	}
	ctx := v.r.Context()
	if err := v.readForm(); err != nil {
		return v.again(err, c.checkForm)
	}
	var result warrant.Result
	err := c.inTurn(ctx, func() error {
		document, err := onlyDocument(v.Typed("warrant"))
		if err != nil {
			return err
		}
		verifier, err := c.verifier(ctx)
		if err == nil {
			result = verifier.VerifyJSON(ctx, [][]byte{document})[0]
		}
		return err
	})
	if err != nil {
		return v.again(err, c.checkForm)
	}
	return show(v, "check", explain(result))
}

// onlyDocument reads pasted text as wcad verify reads a file.
func onlyDocument(pasted string) ([]byte, error) {
	var documents [][]byte
	for reader := jsonl.NewReader(strings.NewReader(pasted), maxForm); len(documents) < 2; {
		batch, err := reader.Next()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return nil, refusal(http.StatusBadRequest, "%v", err)
		}
		for _, document := range batch {
			documents = append(documents, append([]byte(nil), document.Data...))
		}
	}
	if len(documents) != 1 {
		return nil, refusal(http.StatusBadRequest, "paste one warrant, a single JSON object; wcad verify checks many at once")
	}
	return documents[0], nil
}

// verifier returns one that trusts this CA's roots. It serves one visit, so
// that nothing a visitor pastes stays in memory.
func (c *Console) verifier(ctx context.Context) (*warrant.Verifier, error) {
	issuers, err := c.ca.Issuers(ctx)
	if err != nil {
		return nil, err
	}
	status, now := registryStatus{c.ca, map[string]bool{}}, time.Now()
	config := warrant.Config{Status: status, TreeSigned: true, TableMemory: -1}
	for _, issuer := range issuers {
		if issuer.Keystore != "" || now.Before(issuer.DelegateUntil) || now.Before(issuer.CRLUntil) {
			status.speaksFor[issuer.KeyID] = true
		}
		if issuer.Certificate.Parent == "" {
			config.Roots = append(config.Roots, issuer.Certificate)
		}
	}
	if len(config.Roots) == 0 {
		return nil, refusal(http.StatusConflict, "this CA has no root yet")
	}
	return warrant.NewVerifier(config)
}

// registryStatus answers from the records that OCSP answers from.
type registryStatus struct {
	ca *ca.CA
	// speaksFor has the keys whose OCSP answers or CRL this daemon serves. A delegate's
	// registry also has its parent's certificates, but never hears of their revocation.
	speaksFor map[string]bool
}

func (s registryStatus) CheckStatus(ctx context.Context, links []warrant.Link) error {
	var unknown error // a revocation further up says more
	for _, link := range links {
		record, err := s.ca.Certificate(ctx, link.Serial)
		switch {
		case isMissing(err) || err == nil && record.IssuerKeyID != link.IssuerKey.ID():
			unknown = fmt.Errorf("this CA has no record of the certificate of %s", link.Subject)
		case err != nil: // its cause is not for visitors
			unknown = errors.New("the registry cannot be read now")
		case record.Status == registry.Revoked:
			return fmt.Errorf("%w: the certificate of %s, on %s, for %s", warrant.Revoked, link.Subject, warrant.NewTimestamp(record.RevokedAt), record.Reason)
		case record.Status == registry.IssuerRevoked:
			return fmt.Errorf("%w: an issuer above %s", warrant.Revoked, link.Subject)
		case !s.speaksFor[record.IssuerKeyID]:
			unknown = fmt.Errorf("this CA has no current word from %s on the certificate of %s; wcad verify can ask that issuer too", link.Issuer, link.Subject)
		}
	}
	return unknown
}
