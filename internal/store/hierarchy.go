package store

import (
	"context"
	"encoding/json"

	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/warrant"
)

// A Key is one that the daemon made in its keystore.
type Key struct {
	Purpose     string
	Label       string
	PublicKey   warrant.PublicKey
	Certificate []byte // the access CA's own; nil for other keys
}

// Keys returns the online keys.
func (r Reader) Keys(ctx context.Context) ([]Key, error) {
	return all(ctx, r, func(k *Key) []any { return []any{&k.Purpose, &k.Label, text(&k.PublicKey), &k.Certificate} },
		`SELECT purpose, label, public_key, certificate FROM online_keys ORDER BY label`)
}

// AddKey records an online key, unless it is recorded already.
func (tx *Tx) AddKey(ctx context.Context, k Key) error {
	public, err := k.PublicKey.MarshalText()
	if err != nil {
		return err
	}
	tx.head.HierarchyVersion++
	return tx.exec(ctx, `INSERT INTO online_keys VALUES ($1, $2, $3, $4, $5) ON CONFLICT (key_id) DO NOTHING`,
		k.PublicKey.ID(), k.Purpose, k.Label, string(public), k.Certificate)
}

// A Root is a root with what its latest imported ceremony published.
type Root struct {
	Authority pki.Authority
	CRLNumber int64
	CRL       []byte // nil if the CRL with that number is not at hand
	Delegate  []byte
}

// Roots returns the roots.
func (r Reader) Roots(ctx context.Context) ([]Root, error) {
	return all(ctx, r, func(v *Root) []any { return []any{jsonText(&v.Authority), &v.CRLNumber, &v.CRL, &v.Delegate} },
		`SELECT authority, crl_number, crl, delegate FROM roots ORDER BY key_id`)
}

// PutRoot adds a root or, unless the stored CRL's number is higher, updates it.
func (tx *Tx) PutRoot(ctx context.Context, root Root) error {
	authority, err := json.Marshal(root.Authority)
	if err != nil {
		return err
	}
	tx.head.HierarchyVersion++
	return tx.exec(ctx, `INSERT INTO roots VALUES ($1, $2, $3, $4, $5) ON CONFLICT (key_id) DO UPDATE
		SET crl_number = $3, crl = $4, delegate = $5 WHERE roots.crl_number <= $3`,
		root.Authority.JSON.PublicKey.ID(), string(authority), root.CRLNumber, root.CRL, root.Delegate)
}

// outdateRootCRLs drops each stored CRL that the log knows a successor of, so
// that after a restore an older one is never served again.
func (tx *Tx) outdateRootCRLs(ctx context.Context, numbers map[string]int64) error {
	tx.head.HierarchyVersion++
	for keyID, number := range numbers {
		if err := tx.exec(ctx, `UPDATE roots SET crl_number = $2, crl = NULL WHERE key_id = $1 AND crl_number < $2`, keyID, number); err != nil {
			return err
		}
	}
	return nil
}

// LogCertificates returns the certificates of the log's key.
func (r Reader) LogCertificates(ctx context.Context) ([][]byte, error) {
	return all(ctx, r, value[[]byte], `SELECT certificate FROM log_certificates ORDER BY issuer_key_id`)
}

// AddLogCertificate keeps one certificate of the log's key from each issuer.
func (tx *Tx) AddLogCertificate(ctx context.Context, issuerKeyID string, certificate []byte) error {
	tx.head.HierarchyVersion++
	return tx.exec(ctx, `INSERT INTO log_certificates VALUES ($1, $2) ON CONFLICT DO NOTHING`, issuerKeyID, certificate)
}

// Transcript finds an imported transcript by its hash.
func (r Reader) Transcript(ctx context.Context, hash string) ([]byte, error) {
	return one(ctx, r, value[[]byte], `SELECT document FROM transcripts WHERE hash = $1`, hash)
}

// Transcripts returns the hashes of the imported transcripts.
func (r Reader) Transcripts(ctx context.Context) ([]string, error) {
	return all(ctx, r, value[string], `SELECT hash FROM transcripts ORDER BY hash`)
}

// AddTranscript keeps an imported transcript.
func (tx *Tx) AddTranscript(ctx context.Context, hash string, document []byte) error {
	return tx.exec(ctx, `INSERT INTO transcripts VALUES ($1, $2)`, hash, document)
}
