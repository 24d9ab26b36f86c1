package ca

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/internal/store"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

// An Appointment asks for an operator's certificate.
type Appointment struct {
	Name string        `json:"name"`
	Role registry.Role `json:"role"`
	CSR  []byte        `json:"csr"`
	Days int           `json:"days,omitempty"` // the default and the most is 365
}

// Access is what an operator needs to reach the API, beside their key.
type Access struct {
	Operator    registry.Operator `json:"operator"`
	Certificate []byte            `json:"certificate"` // DER
	CA          []byte            `json:"ca"`          // DER; it also certifies the API's server
}

// Bootstrap makes the CA if there is none, and appoints an operator. It takes
// the keystore's PIN and the database, not an admin, so it is also the way back
// in when every admin's key is lost. The daemon may be running.
func Bootstrap(ctx context.Context, config Config, first Appointment) (access Access, err error) {
	if _, err := first.check(); err != nil {
		return Access{}, err
	}
	c, err := open(ctx, config, mode{create: true, beside: true})
	if err != nil {
		return Access{}, err
	}
	defer func() { err = errors.Join(err, c.Close()) }()
	const actor = "(bootstrap)"
	if err := c.createAccessCA(ctx, actor); err != nil {
		return Access{}, err
	}
	if _, err := c.keyFor(ctx, actor, logKey, false); err != nil {
		return Access{}, err
	}
	return c.appoint(ctx, actor, first)
}

func (c *CA) createAccessCA(ctx context.Context, actor string) error {
	if _, err := c.accessCA(); err == nil {
		return nil
	}
	key, err := c.generate(ctx, accessKey, 1)
	if err != nil {
		return err
	}
	access, err := pki.NewAccessCA(key, c.now().Add(-backdate), c.now().AddDate(20, 0, 0))
	if err != nil {
		return err
	}
	key.Certificate = access.Certificate.Raw
	return c.update(ctx, func(ctx context.Context, tx *store.Tx) error { return recordKey(ctx, tx, actor, key.Key) })
}

func (c *CA) accessCA() (pki.AccessCA, error) {
	key, _ := c.hierarchy.Load().newestKey(accessKey)
	if key == nil {
		return pki.AccessCA{}, errors.New("the CA has no operators yet; run wcad bootstrap")
	}
	certificate, err := x509.ParseCertificate(key.Certificate)
	return pki.AccessCA{Certificate: certificate, Key: key}, err
}

// AccessCertificate returns the certificate that operators' and the API server's chain to.
func (c *CA) AccessCertificate() (*x509.Certificate, error) {
	access, err := c.accessCA()
	return access.Certificate, err
}

// ServerCertificate returns a new TLS certificate for the API, with a key that is never stored.
func (c *CA) ServerCertificate(hosts []string, validity time.Duration) (*tls.Certificate, error) {
	access, err := c.accessCA()
	if err != nil {
		return nil, err
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	public, err := warrant.NewPublicKey(key.Public())
	if err != nil {
		return nil, err
	}
	leaf, err := access.Server(public, hosts, c.now().Add(-backdate), c.now().Add(validity))
	if err != nil {
		return nil, err
	}
	return &tls.Certificate{Certificate: [][]byte{leaf.Raw}, PrivateKey: key, Leaf: leaf}, nil
}

// Appoint certifies an operator.
func (c *CA) Appoint(ctx context.Context, by registry.Operator, a Appointment) (Access, error) {
	return c.appoint(ctx, actor(by), a)
}

// Names are plain and in one case, so that two spellings cannot count as two approvers.
var operatorName = regexp.MustCompile(`^[a-z0-9][a-z0-9._@+-]{0,63}$`)

// check tidies the appointment and returns its key.
func (a *Appointment) check() (key warrant.PublicKey, err error) {
	a.Name = strings.ToLower(strings.TrimSpace(a.Name))
	csr, csrErr := pki.ParseCSR(a.CSR)
	a.Role, err = registry.ParseRole(string(a.Role))
	switch {
	case err != nil || csrErr != nil:
		return key, invalid(err, csrErr)
	case !operatorName.MatchString(a.Name):
		return key, refuse(Invalid, "an operator's name has up to 64 letters, digits and any of ._@+-")
	case a.Days < 0 || a.Days > 365:
		return key, refuse(Invalid, "an operator's certificate lasts from 1 to 365 days")
	case a.Days == 0:
		a.Days = 365
	}
	return csr.Key, nil
}

func (c *CA) appoint(ctx context.Context, actor string, a Appointment) (Access, error) {
	key, err := a.check()
	if err != nil {
		return Access{}, err
	}
	access, err := c.accessCA()
	if err != nil {
		return Access{}, err
	}
	certificate, err := access.Operator(key, a.Name, string(a.Role), c.now().Add(-backdate), c.now().AddDate(0, 0, a.Days))
	if err != nil {
		return Access{}, err
	}
	// The certificate opens nothing until this record exists, so it needs no intent.
	o := registry.Operator{Name: a.Name, Role: a.Role, Serial: warrant.Serial(certificate.SerialNumber.Bytes()), ValidUntil: certificate.NotAfter}
	err = c.update(ctx, func(ctx context.Context, tx *store.Tx) error {
		if err := tx.AddOperator(ctx, o, certificate.Raw); err != nil {
			return err
		}
		return tx.Record(ctx, actor, "operator.add", o.Serial.String(), fmt.Sprintf("%s, %s, key %s", o.Name, o.Role, key.ID()))
	})
	if err != nil {
		return Access{}, err
	}
	return Access{o, certificate.Raw, access.Certificate.Raw}, nil
}

// Authenticate returns the operator whose certificate this is, as the registry
// has it at this moment. The caller must have seen proof of its key, as TLS gives.
func (c *CA) Authenticate(ctx context.Context, certificate *x509.Certificate) (registry.Operator, error) {
	var serial warrant.Serial
	copy(serial[:], certificate.SerialNumber.Bytes())
	o, err := c.store.Operator(ctx, serial, certificate.Raw)
	if err != nil {
		return registry.Operator{}, orMissing(err, "operator with this certificate")
	}
	return c.inOffice(o)
}

// inOffice returns the operator unless their certificate has ended.
func (c *CA) inOffice(o registry.Operator) (registry.Operator, error) {
	switch {
	case !o.RevokedAt.IsZero():
		return registry.Operator{}, refuse(NotFound, "this certificate of %s has been revoked", o.Name)
	case c.now().After(o.ValidUntil):
		return registry.Operator{}, refuse(NotFound, "this certificate of %s has expired", o.Name)
	}
	return o, nil
}

// Operators lists every operator certificate.
func (c *CA) Operators(ctx context.Context) ([]registry.Operator, error) {
	return c.store.Operators(ctx)
}

// Dismiss revokes an operator's certificates, all of a name or one by serial.
// Approvals given with them stop counting towards open enrolments.
func (c *CA) Dismiss(ctx context.Context, by registry.Operator, target string) (dismissed []registry.Operator, err error) {
	serial, _ := warrant.ParseSerial(target)
	err = c.update(ctx, func(ctx context.Context, tx *store.Tx) (err error) {
		dismissed, err = dismiss(ctx, tx, actor(by), func(o registry.Operator) bool {
			return o.Serial == serial || strings.EqualFold(o.Name, target)
		})
		if err == nil && len(dismissed) == 0 {
			err = refuse(NotFound, "there is no operator %.100q", target)
		}
		return err
	})
	return dismissed, err
}

func dismiss(ctx context.Context, tx *store.Tx, actor string, chosen func(registry.Operator) bool) ([]registry.Operator, error) {
	operators, err := tx.Operators(ctx)
	operators = slices.DeleteFunc(operators, func(o registry.Operator) bool { return !chosen(o) })
	for i := 0; err == nil && i < len(operators); i++ {
		if o := &operators[i]; o.RevokedAt.IsZero() {
			o.RevokedAt = tx.Now()
			if err = tx.RevokeOperator(ctx, o.Serial); err == nil {
				err = tx.Record(ctx, actor, "operator.revoke", o.Serial.String(), o.Name)
			}
		}
	}
	return operators, err
}
