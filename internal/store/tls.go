package store

import (
	"context"
	"crypto/x509"
	"time"

	"github.com/warrant-ca/wcad/internal/translog"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

func (tx *Tx) addTLS(ctx context.Context, leaf *translog.TLS, index int64) error {
	c, err := x509.ParseCertificate(leaf.X509)
	if err != nil {
		return err
	}
	return tx.addCertificate(ctx, registry.Certificate{
		Serial: leaf.Serial, Subject: string(leaf.SourceID), Domain: leaf.Domain, KeyID: leaf.KeyID, IssuerKeyID: leaf.IssuerKeyID,
		ValidFrom: c.NotBefore, ValidUntil: c.NotAfter, LogIndex: index, TLSOf: leaf.SourceSerial,
	})
}

// TLSCertificatesOf returns a source's TLS certificates that have not expired at a time.
func (r Reader) TLSCertificatesOf(ctx context.Context, source string, at time.Time) ([]registry.Certificate, error) {
	return all(ctx, r, certificateColumns, selectCertificates+`WHERE subject = $1 AND tls_of > '' AND valid_until >= $2 ORDER BY log_index`,
		source, seconds(at))
}

// AuditedHosts returns the hosts of the enrolment that a source's certificate came from.
func (r Reader) AuditedHosts(ctx context.Context, source string, serial warrant.Serial) ([]string, error) {
	return one(ctx, r, func(hosts *[]string) []any { return []any{words(hosts)} },
		`SELECT hosts FROM enrolments WHERE source_id = $1 AND serial = $2`, source, serial.String())
}
