package store

import (
	"context"
	"fmt"
	"strings"
	"time"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/warrant-ca/wcad/internal/translog"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

// The queries here fill a registry.Certificate but for Status and the certificate itself.
const selectCertificates = `SELECT serial, subject, domain, key_id, issuer_key_id, valid_from, valid_until,
	revoked_at, reason, log_index, tls_of FROM certificates `

func certificateColumns(c *registry.Certificate) []any {
	return []any{text(&c.Serial), &c.Subject, &c.Domain, &c.KeyID, &c.IssuerKeyID, unixTime(&c.ValidFrom), unixTime(&c.ValidUntil),
		unixTime(&c.RevokedAt), &c.Reason, &c.LogIndex, text(&c.TLSOf)}
}

// Certificate finds a certificate by serial.
func (r Reader) Certificate(ctx context.Context, serial warrant.Serial) (registry.Certificate, error) {
	return one(ctx, r, certificateColumns, selectCertificates+`WHERE serial = $1`, serial.String())
}

// A Standing is a certificate's status, and the log as of the same moment.
type Standing struct {
	IssuerKeyID string
	IsWCA       bool
	RevokedAt   time.Time
	Reason      warrant.Trigger
	Log         tlog.Tree
}

// Standing finds a certificate's status by serial.
func (r Reader) Standing(ctx context.Context, serial warrant.Serial) (Standing, error) {
	return one(ctx, r, func(s *Standing) []any {
		return []any{&s.IssuerKeyID, &s.IsWCA, unixTime(&s.RevokedAt), &s.Reason, &s.Log.N, treeHash(&s.Log.Hash)}
	}, `SELECT issuer_key_id, domain = '', revoked_at, reason, log_size, log_hash FROM certificates, head WHERE serial = $1`, serial.String())
}

// CertificatesOf returns those of a source or WCA, newest first, without TLS certificates.
func (r Reader) CertificatesOf(ctx context.Context, subject string) ([]registry.Certificate, error) {
	return all(ctx, r, certificateColumns, selectCertificates+`WHERE subject = $1 AND tls_of = '' ORDER BY log_index DESC`, subject)
}

// CertificatesOfKey returns those for a key, newest first. A key that has TLS certificates has no others.
func (r Reader) CertificatesOfKey(ctx context.Context, keyID string) ([]registry.Certificate, error) {
	return all(ctx, r, certificateColumns, selectCertificates+`WHERE key_id = $1 ORDER BY log_index DESC`, keyID)
}

// WCACertificates returns those of all WCAs, oldest first.
func (r Reader) WCACertificates(ctx context.Context) ([]registry.Certificate, error) {
	return all(ctx, r, certificateColumns, selectCertificates+`WHERE domain = '' ORDER BY log_index`)
}

// Expiring returns up to limit unrevoked certificates of sources that end by a
// time and have no successor, in order of their end and from after on. What the
// keys with the ids in revokedIssuers have signed is no successor.
func (r Reader) Expiring(ctx context.Context, after registry.Certificate, by time.Time, revokedIssuers []string, limit int) ([]registry.Certificate, error) {
	return all(ctx, r, certificateColumns, selectCertificates+`c WHERE (valid_until, serial) > ($1, $2) AND valid_until <= $3
		AND domain <> '' AND tls_of = '' AND revoked_at = 0 AND NOT EXISTS (SELECT 1 FROM certificates later WHERE later.domain = c.domain
			AND later.subject = c.subject AND later.tls_of = '' AND later.revoked_at = 0 AND later.valid_until > c.valid_until
			AND $4 NOT LIKE ('%' || later.issuer_key_id || '%'))
		ORDER BY valid_until, serial LIMIT $5`, seconds(after.ValidUntil), after.Serial.String(), seconds(by), strings.Join(revokedIssuers, " "), limit)
}

// optionalSerial returns the column for a serial that may be unset.
func optionalSerial(serial warrant.Serial) string {
	if serial == (warrant.Serial{}) {
		return ""
	}
	return serial.String()
}

func (tx *Tx) addCertificate(ctx context.Context, c registry.Certificate) error {
	if err := tx.exec(ctx, `DELETE FROM intents WHERE serial = $1`, c.Serial.String()); err != nil {
		return err
	}
	return tx.exec(ctx, `INSERT INTO certificates VALUES ($1, $2, $3, $4, $5, $6, $7, 0, '', $8, $9)`,
		c.Serial.String(), c.Subject, string(c.Domain), c.KeyID, c.IssuerKeyID, seconds(c.ValidFrom), seconds(c.ValidUntil), c.LogIndex, optionalSerial(c.TLSOf))
}

func (tx *Tx) addSource(ctx context.Context, leaf *translog.Source, at time.Time, index int64) error {
	c := leaf.Certificate
	err := tx.exec(ctx, `INSERT INTO sources VALUES ($1, $2, $3) ON CONFLICT (id) DO UPDATE SET organization = $2`,
		string(c.SourceID), c.Anchor.Organization, seconds(at))
	if err == nil { // only a replay finds the domain missing
		err = tx.exec(ctx, `INSERT INTO domains VALUES ($1, '') ON CONFLICT DO NOTHING`, string(c.Domain))
	}
	if err != nil {
		return err
	}
	return tx.addCertificate(ctx, registry.Certificate{
		Serial: c.Serial(), Subject: string(c.SourceID), Domain: c.Domain, KeyID: c.PublicKey.ID(), IssuerKeyID: leaf.IssuerKeyID,
		ValidFrom: c.ValidFrom.Time(), ValidUntil: c.ValidUntil.Time(), LogIndex: index,
	})
}

func (tx *Tx) addWCA(ctx context.Context, leaf *translog.WCA, index int64) error {
	c := leaf.Authority.JSON
	tx.head.HierarchyVersion++
	return tx.addCertificate(ctx, registry.Certificate{
		Serial: c.Serial(), Subject: string(c.ID), KeyID: c.PublicKey.ID(), IssuerKeyID: leaf.IssuerKeyID,
		ValidFrom: c.ValidFrom.Time(), ValidUntil: c.ValidUntil.Time(), LogIndex: index,
	})
}

func (tx *Tx) revoke(ctx context.Context, leaf *translog.Revocation) error {
	c, err := tx.Certificate(ctx, leaf.Serial)
	if err != nil {
		return fmt.Errorf("revoking certificate %s: %w", leaf.Serial, err)
	}
	isWCA := 0
	if c.Domain == "" {
		isWCA = 1
		tx.head.HierarchyVersion++
	}
	tx.head.Revocations++
	serial, at, reason := c.Serial.String(), seconds(leaf.RevokedAt), string(leaf.Reason)
	if err := tx.exec(ctx, `UPDATE certificates SET revoked_at = $2, reason = $3 WHERE serial = $1`, serial, at, reason); err != nil {
		return err
	}
	var lapses time.Time
	if c.TLSOf != (warrant.Serial{}) {
		lapses = c.ValidUntil
	}
	return tx.exec(ctx, `INSERT INTO revocations VALUES ($1, $2, $3, $4, $5, $6, $7)`,
		tx.head.Revocations, serial, c.IssuerKeyID, isWCA, at, reason, seconds(lapses))
}

// A Revocation is a row of the ordered list of revocations.
type Revocation struct {
	Number    int64
	Serial    warrant.Serial
	IsWCA     bool
	RevokedAt time.Time
	Reason    warrant.Trigger
}

const selectRevocations = `SELECT number, serial, is_wca, revoked_at, reason FROM revocations `

func revocationColumns(v *Revocation) []any {
	return []any{&v.Number, text(&v.Serial), &v.IsWCA, unixTime(&v.RevokedAt), &v.Reason}
}

// RevocationsAfter returns up to limit revocations after a number.
func (r Reader) RevocationsAfter(ctx context.Context, number int64, limit int) ([]Revocation, error) {
	return all(ctx, r, revocationColumns, selectRevocations+`WHERE number > $1 ORDER BY number LIMIT $2`, number, limit)
}

// RevocationsBy returns one issuer's revocations up to a number, newest first,
// but for those of TLS certificates that ended before a time.
func (r Reader) RevocationsBy(ctx context.Context, issuerKeyID string, upTo int64, lapsed time.Time) ([]Revocation, error) {
	return all(ctx, r, revocationColumns, selectRevocations+`WHERE issuer_key_id = $1 AND number <= $2
		AND (lapses_at = 0 OR lapses_at >= $3) ORDER BY number DESC`, issuerKeyID, upTo, seconds(lapsed))
}

// Intend records that a certificate, given as unsigned JSON or a summary, is about to be signed.
func (tx *Tx) Intend(ctx context.Context, serial warrant.Serial, certificate []byte) error {
	return tx.exec(ctx, `INSERT INTO intents VALUES ($1, $2, $3, 0) ON CONFLICT DO NOTHING`, serial.String(), string(certificate), seconds(tx.now))
}

// OpenIntents returns the serials of the unsettled intents made no later than a time.
func (r Reader) OpenIntents(ctx context.Context, before time.Time) ([]warrant.Serial, error) {
	return all(ctx, r, func(s *warrant.Serial) []any { return []any{text(s)} },
		`SELECT serial FROM intents WHERE abandoned = 0 AND created_at <= $1`, seconds(before))
}

// Abandon settles an intent whose certificate was never committed.
func (tx *Tx) Abandon(ctx context.Context, serial warrant.Serial) error {
	return tx.exec(ctx, `UPDATE intents SET abandoned = 1 WHERE serial = $1`, serial.String())
}
