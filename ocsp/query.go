package ocsp

import (
	"bytes"
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"time"

	"github.com/warrant-ca/wcad/internal/fetch"
	"github.com/warrant-ca/wcad/internal/wcaname"
	"github.com/warrant-ca/wcad/warrant"
)

const maxResponseSize = 64 << 10

// query asks one responder, and returns its answer if that is authentic and fresh.
func (c *Client) query(ctx context.Context, public wcaname.PublicURL, link warrant.Link, withNonce bool) (single, error) {
	var nonce []byte
	if withNonce {
		nonce = append([]byte{0x04, 32}, make([]byte, 32)...) // an OCTET STRING (RFC 9654)
		rand.Read(nonce[2:])
	}
	issuer := newIssuerRef(crypto.SHA256, link.Issuer, link.IssuerKey)
	der := marshalRequest(issuer, link.Serial, nonce)

	request := fetch.Request{URL: public.OCSP(), Limit: maxResponseSize}
	if withNonce || c.following.Load() > 0 {
		request.Body, request.ContentType = der, requestType // past any HTTP cache
	} else {
		request.URL += "/" + url.QueryEscape(base64.StdEncoding.EncodeToString(der))
	}
	body, err := request.Do(ctx, c.http)
	if failure, ok := errors.AsType[*url.Error](err); ok {
		err = failure.Err // without the long address
	}
	if err != nil {
		return single{}, err
	}
	r, err := parseResponse(body)
	if err != nil {
		return single{}, err
	}
	now := c.now()
	if err := r.checkSigner(link, now); err != nil {
		return single{}, err
	}
	if withNonce && !bytes.Equal(r.nonce, nonce) {
		return single{}, errors.New("the answer lacks our nonce")
	}
	for _, s := range r.singles {
		if serial, ok := s.id.serial(); ok && serial == link.Serial && s.id.issuer() == issuer {
			return s, s.checkFresh(now)
		}
	}
	return single{}, errors.New("the answer is about another certificate")
}

func (s *single) checkFresh(now time.Time) error {
	if s.Status == Revoked {
		return nil // true for ever
	}
	if now.Sub(s.thisUpdate) > maxCacheAge {
		return errors.New("the answer is more than 24 hours old")
	}
	if err := checkPeriod(s.thisUpdate, s.nextUpdate, now); err != nil {
		return err
	}
	s.nextUpdate = earlier(s.nextUpdate, s.thisUpdate.Add(maxCacheAge))
	return nil
}

func checkPeriod(thisUpdate, nextUpdate, now time.Time) error {
	if thisUpdate.After(now.Add(clockSkew)) {
		return fmt.Errorf("it is dated %s, in the future; check the clocks", warrant.NewTimestamp(thisUpdate))
	}
	if !now.Before(nextUpdate) {
		return fmt.Errorf("it is stale since %s", warrant.NewTimestamp(nextUpdate))
	}
	return nil
}

// checkSigner requires the issuer itself or its delegate (RFC 6960 section 4.2.2.2).
func (r *response) checkSigner(link warrant.Link, now time.Time) error {
	issuer := issuerCertificate(link)
	if issuer.CheckSignature(r.algorithm, r.signed, r.signature) == nil {
		return nil
	}
	for _, der := range r.certificates {
		delegate, err := x509.ParseCertificate(der)
		if err != nil || delegate.CheckSignature(r.algorithm, r.signed, r.signature) != nil {
			continue
		}
		switch {
		case !bytes.Equal(delegate.RawIssuer, issuer.RawSubject) || delegate.CheckSignatureFrom(issuer) != nil:
			return fmt.Errorf("the responder's certificate is not from %s", link.Issuer)
		case !slices.Contains(delegate.ExtKeyUsage, x509.ExtKeyUsageOCSPSigning) || len(delegate.UnhandledCriticalExtensions) > 0:
			return errors.New("the responder's certificate is not for signing OCSP")
		case now.Add(clockSkew).Before(delegate.NotBefore) || now.After(delegate.NotAfter):
			return errors.New("the responder's certificate has expired or is not yet valid")
		}
		return nil
	}
	return fmt.Errorf("the answer is not signed by %s", link.Issuer)
}

// issuerCertificate returns as much of the issuer's X.509 twin as checking its
// signatures takes. The JSON chain has already vouched for it.
func issuerCertificate(link warrant.Link) *x509.Certificate {
	c := &x509.Certificate{
		RawSubject: wcaname.Subject(link.Issuer), PublicKey: link.IssuerKey.Crypto(), PublicKeyAlgorithm: x509.Ed25519,
		BasicConstraintsValid: true, IsCA: true,
	}
	if _, ok := c.PublicKey.(*ecdsa.PublicKey); ok {
		c.PublicKeyAlgorithm = x509.ECDSA
	}
	return c
}
