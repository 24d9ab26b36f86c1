package pki

import (
	"bytes"
	"crypto"
	"crypto/rand"
	"crypto/x509"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/warrant-ca/wcad/internal/wcaname"
	"github.com/warrant-ca/wcad/warrant"
)

// Prepared is a certificate that has passed the linter and can be signed once.
// There is no other way to sign one.
type Prepared[T signable] struct {
	template, parent *x509.Certificate
	linted           []byte // the TBSCertificate
	finish           finisher[T]
	spent            atomic.Bool
}

type signable interface {
	Source | Authority | *x509.Certificate
}

// A finisher signs the JSON form, if there is one, once the X.509 form is signed.
type finisher[T signable] func(key crypto.Signer, twin *x509.Certificate) (T, error)

func keepX509(_ crypto.Signer, c *x509.Certificate) (*x509.Certificate, error) { return c, nil }

// A Source is a source's certificate in both encodings.
type Source struct {
	JSON warrant.SourceCertificate
	X509 *x509.Certificate
}

// PrepareSource fills in c's issuer and revocation addresses, and lints its twin.
func PrepareSource(c warrant.SourceCertificate, issuer Authority, public wcaname.PublicURL) (*Prepared[Source], error) {
	if !issuer.JSON.IssuesSources(c.Domain) {
		return nil, fmt.Errorf("%s may not certify sources in %s", issuer.JSON.ID, c.Domain)
	}
	c.Issuer = issuer.JSON.ID
	c.Revocation = warrant.RevocationURIs{CRL: public.CRL(issuer.JSON.PublicKey), OCSP: public.OCSP()}
	if err := readsBack(c, new(warrant.SourceCertificate)); err != nil {
		return nil, err
	}
	return prepare(withStatus(sourceTemplate(c), issuer, public), issuer,
		func(key crypto.Signer, twin *x509.Certificate) (_ Source, err error) {
			c.Signature, err = signDigest(c.Digest(), key, issuer.JSON.PublicKey)
			return Source{c, twin}, err
		})
}

// PrepareWCA fills in c's parent and lints its twin. A root's cross-certificate
// is made this way too.
func PrepareWCA(c warrant.WCACertificate, issuer Authority, public wcaname.PublicURL) (*Prepared[Authority], error) {
	c.Parent = issuer.JSON.ID
	if c.ID == c.Parent || c.PublicKey == issuer.JSON.PublicKey {
		return nil, fmt.Errorf("a WCA needs another name and key than its parent %s", c.Parent)
	}
	if err := errors.Join(checkWCA(c), checkWithin(c, issuer.JSON)); err != nil {
		return nil, err
	}
	return prepare(withStatus(wcaTemplate(c), issuer, public), issuer, finishWCA(c, issuer.JSON.PublicKey))
}

// PrepareRoot lints the twin of a self-signed root.
func PrepareRoot(c warrant.WCACertificate) (*Prepared[Authority], error) {
	c.Parent = ""
	if err := checkWCA(c); err != nil {
		return nil, err
	}
	template := wcaTemplate(c)
	return prepare(template, Authority{c, template}, finishWCA(c, c.PublicKey))
}

func checkWCA(c warrant.WCACertificate) error {
	if len(c.Scope) == 0 {
		return fmt.Errorf("%s needs a scope of at least one domain", c.ID)
	}
	if err := CheckCAKey(c.PublicKey); err != nil {
		return err
	}
	c.Signature = []byte{}
	return readsBack(c, new(warrant.WCACertificate))
}

// readsBack lints the JSON form: a verifier's parser must take it.
func readsBack(c interface{ MarshalJSON() ([]byte, error) }, into interface{ UnmarshalJSON([]byte) error }) error {
	text, err := c.MarshalJSON()
	if err != nil {
		return err
	}
	return into.UnmarshalJSON(text)
}

func finishWCA(c warrant.WCACertificate, issuerKey warrant.PublicKey) finisher[Authority] {
	return func(key crypto.Signer, twin *x509.Certificate) (_ Authority, err error) {
		c.Signature, err = signDigest(c.Digest(), key, issuerKey)
		return Authority{c, twin}, err
	}
}

func withStatus(t *x509.Certificate, issuer Authority, public wcaname.PublicURL) *x509.Certificate {
	t.OCSPServer = []string{public.OCSP()}
	t.IssuingCertificateURL = []string{public.Certificate(issuer.JSON.PublicKey)}
	t.CRLDistributionPoints = []string{public.CRL(issuer.JSON.PublicKey)}
	return t
}

func checkValidity(from, until time.Time, issuer warrant.WCACertificate) error {
	switch {
	case from.Nanosecond() != 0 || until.Nanosecond() != 0:
		return errors.New("X.509 cannot hold a validity with fractions of a second")
	case !until.After(from):
		return errors.New("the certificate would end before it begins")
	case until.After(issuer.ValidUntil.Time()):
		return fmt.Errorf("the certificate would outlive its issuer %s, which ends at %s", issuer.ID, issuer.ValidUntil)
	}
	return nil
}

func prepare[T signable](template *x509.Certificate, issuer Authority, finish finisher[T]) (*Prepared[T], error) {
	if err := checkValidity(template.NotBefore, template.NotAfter, issuer.JSON); err != nil {
		return nil, err
	}
	return lintAndHold(template, issuer.X509, finish)
}

func lintAndHold[T signable](template, parent *x509.Certificate, finish finisher[T]) (*Prepared[T], error) {
	template.AuthorityKeyId = parent.SubjectKeyId
	linted, err := lintTemplate(template, parent)
	if err != nil {
		return nil, err
	}
	return &Prepared[T]{template: template, parent: parent, linted: linted, finish: finish}, nil
}

// Sign signs each encoding with the issuer's key and verifies the signatures,
// so that a faulty device's output is never released.
func (p *Prepared[T]) Sign(key crypto.Signer) (T, error) {
	var none T
	if p.spent.Swap(true) {
		return none, errors.New("a prepared certificate can be signed only once")
	}
	// CreateCertificate checks that key is the parent's, and verifies what it signed.
	der, err := x509.CreateCertificate(rand.Reader, p.template, p.parent, p.template.PublicKey, key)
	if err != nil {
		return none, err
	}
	twin, err := x509.ParseCertificate(der)
	if err != nil {
		return none, err
	}
	if !bytes.Equal(twin.RawTBSCertificate, p.linted) {
		return none, errors.New("the signed certificate is not the one that was linted")
	}
	signed, err := p.finish(key, twin)
	if err != nil {
		return none, err
	}
	return signed, nil
}

func signDigest(d warrant.Digest, key crypto.Signer, public warrant.PublicKey) ([]byte, error) {
	signature, err := d.Sign(key)
	if err == nil && !public.Verify(d, signature) {
		return nil, errors.New("the signature that the key returned does not verify")
	}
	return signature, err
}
