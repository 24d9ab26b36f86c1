package ocsp

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/x509"
	"fmt"
	"time"

	"github.com/warrant-ca/wcad/internal/curve"
	"github.com/warrant-ca/wcad/internal/parallel"
	"github.com/warrant-ca/wcad/warrant"
)

// An Issuer is a WCA for whose certificates a Responder answers.
type Issuer struct {
	ID        warrant.AuthorityID
	PublicKey warrant.PublicKey
	// Signer is the WCA's own key or, with Delegate, the delegate's. It must be P-256.
	Signer crypto.Signer
	// Delegate is a responder certificate that the WCA signed. An offline root needs one.
	Delegate *x509.Certificate
	// NotAfter is the end of the WCA's certificate. No answer lasts longer.
	NotAfter time.Time

	responderKey     curve.PublicKey
	responderKeyHash []byte
	checker          *parallel.Batcher[curve.Item, bool] // checks what Signer returns
}

// issuerIndex finds an Issuer under each hash that a CertID may name it by.
type issuerIndex map[issuerRef]*Issuer

func indexIssuers(issuers []Issuer) (issuerIndex, error) {
	const tableMemory = 8 << 20
	index := make(issuerIndex)
	// Under load, a check costs a fraction as much with others beside it.
	checker := &parallel.Batcher[curve.Item, bool]{Size: curve.Lanes, Patience: 2 * time.Millisecond, Work: curve.NewVerifier(tableMemory).Verify}
	for _, issuer := range issuers {
		certified := issuer.PublicKey.Crypto()
		if issuer.Delegate != nil {
			certified = issuer.Delegate.PublicKey
			issuer.NotAfter = earlier(issuer.NotAfter, issuer.Delegate.NotAfter)
		}
		if public, ok := certified.(*ecdsa.PublicKey); !ok || !public.Equal(issuer.Signer.Public()) {
			return nil, fmt.Errorf("the key that would answer for %s is not the certified P-256 key", issuer.ID)
		}
		key, err := warrant.NewPublicKey(certified)
		if err != nil {
			return nil, err
		}
		issuer.responderKey, issuer.checker = curve.PublicKey(keyBits(key)), checker
		issuer.responderKeyHash = sum(crypto.SHA1, keyBits(key)) // RFC 6960 fixes this hash
		for hash := range hashOIDs {
			index[newIssuerRef(hash, issuer.ID, issuer.PublicKey)] = &issuer
		}
	}
	return index, nil
}

func earlier(a, b time.Time) time.Time {
	if a.Before(b) {
		return a
	}
	return b
}
