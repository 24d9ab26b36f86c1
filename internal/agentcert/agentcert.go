// Package agentcert checks the short-lived X.509 certificates that the CA gives
// to agents. One names a SPIFFE id and is for code signing alone. It has no JSON
// twin and no urn:wca: name, so no verifier of warrants can take it for a source's.
package agentcert

import (
	"crypto/ecdsa"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/warrant-ca/wcad/warrant"
)

// Validity is the longest that a certificate lasts. It cannot be revoked.
const Validity = 10 * time.Minute

const maxChain = 9 // the agent's, and a source's longest chain proof

var spiffeID = regexp.MustCompile(`^spiffe://[a-z0-9._-]{1,255}(/[a-zA-Z0-9._-]+)+$`)

// CheckID refuses what is not the SPIFFE id of a workload.
func CheckID(id string) error {
	if len(id) > 2048 || !spiffeID.MatchString(id) || strings.Contains(id+"/", "/./") || strings.Contains(id+"/", "/../") {
		return fmt.Errorf("%.100q is not a SPIFFE id, such as spiffe://example.org/agents/advisor", id)
	}
	return nil
}

// Verify returns the SPIFFE id of a chain that starts with an agent's
// certificate, leads to one of the roots, and is valid at the given time.
func Verify(chain []*x509.Certificate, roots []warrant.WCACertificate, at time.Time) (id string, _ error) {
	if len(chain) < 2 || len(chain) > maxChain {
		return "", errors.New("an agent's certificate comes with its issuer's, and at most 7 more")
	}
	leaf := chain[0]
	if leaf.IsCA || len(leaf.URIs) != 1 || CheckID(leaf.URIs[0].String()) != nil || leaf.NotAfter.Sub(leaf.NotBefore) > Validity ||
		!slices.Equal(leaf.ExtKeyUsage, []x509.ExtKeyUsage{x509.ExtKeyUsageCodeSigning}) {
		return "", errors.New("the certificate is not an agent's")
	}
	for i, c := range chain {
		switch {
		case at.Before(c.NotBefore) || at.After(c.NotAfter):
			return "", fmt.Errorf("certificate %d of the chain is valid from %s to %s, and not at %s", i+1, stamp(c.NotBefore), stamp(c.NotAfter), stamp(at))
		case len(c.UnhandledCriticalExtensions) > 0:
			return "", fmt.Errorf("certificate %d of the chain has a critical extension that is not known", i+1)
		case i > 0 && chain[i-1].CheckSignatureFrom(c) != nil:
			return "", fmt.Errorf("certificate %d of the chain was not issued by the next", i)
		case i > 0 && slices.ContainsFunc(roots, func(root warrant.WCACertificate) bool { return signed(root, c, at) }):
			return leaf.URIs[0].String(), nil
		}
	}
	return "", errors.New("the chain leads to no trusted root")
}

func signed(root warrant.WCACertificate, c *x509.Certificate, at time.Time) bool {
	key, ok := root.PublicKey.Crypto().(*ecdsa.PublicKey)
	digest := sha256.Sum256(c.RawTBSCertificate)
	return ok && !at.Before(root.ValidFrom.Time()) && !at.After(root.ValidUntil.Time()) && ecdsa.VerifyASN1(key, digest[:], c.Signature)
}

func stamp(t time.Time) string { return t.UTC().Format(time.RFC3339) }

// Parse reads a chain in DER.
func Parse(ders [][]byte) (chain []*x509.Certificate, _ error) {
	for _, der := range ders {
		c, err := x509.ParseCertificate(der)
		if err != nil {
			return nil, err
		}
		chain = append(chain, c)
	}
	return chain, nil
}
