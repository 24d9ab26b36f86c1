// Package publish enters a statement in a SCITT service, and keeps all that one
// who holds only the root needs to see that it is there.
package publish

import (
	"context"
	"crypto"
	"encoding/json"
	"errors"
	"strings"
	"time"

	"github.com/warrant-ca/wcad/internal/fetch"
	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/internal/scitt"
	"github.com/warrant-ca/wcad/internal/translog"
	"github.com/warrant-ca/wcad/warrant"
)

const maxLogCertificates = 64

// Evidence shows that a statement is logged.
type Evidence struct {
	Statement       []byte   `json:"statement"`                  // with its receipt attached
	LogCertificates [][]byte `json:"log_certificates,omitempty"` // of the service's key; only a wcad has them
}

// A Service is a SCITT service.
type Service struct {
	URL      string
	LogKeys  []crypto.PublicKey // nil believes those that the service lists
	Patience time.Duration
}

// Register signs a payload and has it logged.
func (s Service) Register(ctx context.Context, key crypto.Signer, claims scitt.Claims, payload []byte) (Evidence, *scitt.Proof, error) {
	client, err := scitt.NewClient(s.URL, scitt.ClientOptions{LogKeys: s.LogKeys, Patience: s.Patience})
	if err != nil {
		return Evidence{}, nil, err
	}
	statement, err := scitt.Sign(key, claims, payload)
	if err != nil {
		return Evidence{}, nil, err
	}
	proof, err := client.Register(ctx, statement)
	if err == nil {
		statement, err = statement.Attach(proof.Receipt)
	}
	if err != nil {
		return Evidence{}, nil, err
	}
	return Evidence{statement.Bytes(), s.certificates(ctx)}, proof, nil
}

// certificates returns nil for a service of another make.
func (s Service) certificates(ctx context.Context) [][]byte {
	var document translog.KeyDocument
	body, err := fetch.Request{URL: strings.TrimSuffix(s.URL, "/") + "/log/key", Limit: 64 << 10}.Do(ctx, fetch.Client(nil))
	if err != nil || json.Unmarshal(body, &document) != nil {
		return nil
	}
	return document.Certificates
}

// Verify checks the receipt under the pinned keys or, with none, under a key that
// a root has certified. It does not check the statement's own signature.
func (e Evidence) Verify(roots []warrant.WCACertificate, pinned []crypto.PublicKey) (*scitt.Statement, *scitt.Proof, error) {
	statement, err := scitt.ParseStatement(e.Statement)
	if err != nil {
		return nil, nil, err
	}
	keys := pinned
	for i := 0; pinned == nil && i < min(len(e.LogCertificates), maxLogCertificates); i++ {
		for _, root := range roots {
			if key, err := pki.CertifiedLogKey(e.LogCertificates[i], root); err == nil {
				keys = append(keys, key.Crypto())
			}
		}
	}
	if keys == nil {
		return nil, nil, errors.New("the log's key is neither pinned nor certified by a trusted root")
	}
	proof, err := statement.VerifyAttached(keys...)
	return statement, proof, err
}
