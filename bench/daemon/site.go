package main

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"errors"
	"fmt"
	"log"
	"os"
	"strings"
	"time"

	"golang.org/x/crypto/ocsp"

	"github.com/warrant-ca/wcad/internal/store"
	"github.com/warrant-ca/wcad/internal/translog"
	"github.com/warrant-ca/wcad/internal/trial/trialtest"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

type bench struct {
	ctx       context.Context
	wcad, dir string
	daemons   []*trialtest.Daemon
	table     strings.Builder
}

// A site is a CA on SQLite, with its daemon running.
type site struct {
	*trialtest.CA
	*trialtest.Daemon
	issuer  *x509.Certificate
	serials []warrant.Serial // every fifth is revoked
}

const mirror = "log-mirror"

func (b *bench) newCA(database string) *trialtest.CA {
	return must(trialtest.New(b.wcad, must(os.MkdirTemp(b.dir, "ca")), database))
}

func (b *bench) serve(ca *trialtest.CA, mirror string) *trialtest.Daemon {
	daemon := must(ca.Serve(mirror))
	b.daemons = append(b.daemons, daemon)
	return daemon
}

func (b *bench) issue(d *trialtest.Daemon) registry.Certificate {
	return must(d.Issue(b.ctx, "source-"+strings.ToLower(rand.Text())))
}

func (b *bench) newSite(certificates int) *site {
	log.Printf("making a CA with %d certificates", certificates)
	s := &site{CA: b.newCA("")}
	first := b.serve(s.CA, mirror)
	model := b.issue(first)
	check(first.Stop())
	s.issuer = must(x509.ParseCertificate(model.X509[1]))

	db := must(store.Open(b.ctx, store.Location{URL: s.Path("registry.db")}))
	admin := must(db.Operators(b.ctx))[0]
	for len(s.serials) < certificates {
		check(db.UpdateAtLength(b.ctx, time.Now(), func(ctx context.Context, tx *store.Tx) error {
			for range min(10_000, certificates-len(s.serials)) {
				s.serials = append(s.serials, addCopy(ctx, tx, model, admin, len(s.serials)))
			}
			return nil
		}))
	}
	check(db.Close())
	s.Daemon = b.serve(s.CA, mirror)
	return s
}

// addCopy writes the rows and leaves that the nth issuance would, and for every
// fifth those of its revocation. The certificate is the model with another name
// and key, and so a wrong signature: signing and linting them all would take too long.
func addCopy(ctx context.Context, tx *store.Tx, model registry.Certificate, admin registry.Operator, n int) warrant.Serial {
	c := model.Credential.Source()
	public, _, err := ed25519.GenerateKey(nil)
	check(err)
	c.SourceID, c.PublicKey = must(warrant.ParseSourceID("source-"+strings.ToLower(rand.Text()))), must(warrant.NewPublicKey(public))
	e := registry.Enrolment{
		ID: c.PublicKey.ID()[:32], State: registry.Issued, Kind: registry.New, SourceID: c.SourceID, Domain: c.Domain,
		Organization: c.Anchor.Organization, Basis: c.Anchor.Basis, PublicKey: c.PublicKey, SubmittedAt: tx.Now(), Serial: c.Serial(),
	}
	record := func(action string) error {
		return errors.Join(tx.Record(ctx, admin.Name, action, e.Serial.String(), fmt.Sprint(e.SourceID, ", enrolment ", e.ID)),
			tx.Log(ctx, translog.Leaf{AuditHead: new(tx.End().Audit)}))
	}
	check(errors.Join(tx.AddEnrolment(ctx, e, make([]byte, 200)), tx.AddAudit(ctx, e.ID, admin.Serial, "checked"), record("enrolment.approve"),
		tx.Log(ctx, translog.Leaf{Source: &translog.Source{Certificate: c, X509: model.X509[0], IssuerKeyID: model.IssuerKeyID}}),
		record("certificate.issue")))
	if n%5 == 4 {
		revocation := &translog.Revocation{Serial: e.Serial, Subject: string(c.SourceID), Domain: c.Domain, Reason: warrant.OperatorDecision, RevokedAt: tx.Now()}
		check(errors.Join(tx.Log(ctx, translog.Leaf{Revocation: revocation}), record("certificate.revoke")))
	}
	return e.Serial
}

// request returns an OCSP request without a nonce.
func (s *site) request(serial warrant.Serial) []byte {
	return must(ocsp.CreateRequest(&x509.Certificate{SerialNumber: serial.Int()}, s.issuer, nil))
}
