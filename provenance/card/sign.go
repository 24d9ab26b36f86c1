package card

import (
	"context"
	"crypto"
	"errors"
	"fmt"
	"strings"

	"github.com/warrant-ca/wcad/internal/agentcert"
	"github.com/warrant-ca/wcad/internal/jws"
	"github.com/warrant-ca/wcad/internal/publish"
	"github.com/warrant-ca/wcad/internal/scitt"
	"github.com/warrant-ca/wcad/provenance/internal/canon"
)

// StatementType is the content type of the SCITT statement that enters a card in a log.
const StatementType = "application/vnd.wcad.agent-card.v1+json"

// Statement returns the payload of that statement.
func (f Facts) Statement() []byte { return canon.Object{"card_hash": canon.String(f.Hash)}.Join() }

// A signature is an A2A AgentCardSignature: a JWS whose payload is the card.
type signature struct {
	Protected string       `json:"protected"`
	Signature string       `json:"signature"`
	Header    *unprotected `json:"header,omitempty"`
}

type unprotected struct {
	Log *publish.Evidence `json:"wcad_log,omitempty"`
}

// A Draft is a card that is fit to be signed.
type Draft struct {
	// Dropped names the first 20 empty members that were left out, as the A2A SDKs would not sign them.
	Dropped []string

	payload []byte
	facts   Facts
	params  canon.Object
}

// NewDraft reads an A2A v1.0 card, and leaves out any signatures that it has.
func NewDraft(document []byte) (*Draft, error) {
	payload, _, err := split(document)
	if err != nil {
		return nil, err
	}
	var s stripper
	d := new(Draft)
	if d.payload, err = s.strip(payload, "", 0); err != nil {
		return nil, err
	}
	if s.foreign != nil {
		return nil, fmt.Errorf("A2A v1.0 has no member %.200q, and its SDKs would refuse the signature; move it into an extension's params", s.foreign[0])
	}
	top, _ := canon.ParseObject(d.payload) // nil if nothing was left
	for _, name := range []string{"name", "description", "version", "supportedInterfaces"} {
		if top[name] == nil {
			return nil, fmt.Errorf("an A2A v1.0 card needs its %s", name)
		}
	}
	d.Dropped = s.dropped
	if d.facts, d.params, err = read(d.payload); err != nil {
		return nil, err
	}
	if _, err := hostKeys(d.params); err != nil {
		return nil, err
	}
	return d, nil
}

// Sign returns the card signed with an Ed25519 or P-256 key. The default keyID is the key's thumbprint.
func (d *Draft) Sign(key crypto.Signer, keyID string) ([]byte, error) {
	return d.sign(key, jws.Header{Type: "JOSE", KeyID: keyID}, nil)
}

// SignKeyless signs under an agent's short-lived certificate, given with its chain
// in DER. It enters the card in the log of the CA at publicURL, and the card
// carries the receipt, which shows later that the certificate was still valid.
func (d *Draft) SignKeyless(ctx context.Context, key crypto.Signer, chain [][]byte, publicURL string) ([]byte, error) {
	certificates, err := agentcert.Parse(chain)
	if err != nil || len(certificates) == 0 || len(certificates[0].URIs) != 1 {
		return nil, errors.New("the chain does not start with an agent's certificate")
	}
	id := certificates[0].URIs[0].String()
	if err := checkClaimedID(d.params, id); err != nil {
		return nil, err
	}
	claims := scitt.Claims{Issuer: id, Subject: id, ContentType: StatementType, Chain: certificates}
	evidence, _, err := publish.Service{URL: publicURL}.Register(ctx, key, claims, d.facts.Statement())
	if err == nil && evidence.LogCertificates == nil {
		err = errors.New("the log shows no certificate for its key")
	}
	if err != nil {
		return nil, fmt.Errorf("entering the card in the log: %w", err)
	}
	return d.sign(key, jws.Header{Type: "JOSE", Chain: chain}, &unprotected{&evidence})
}

func (d *Draft) sign(key crypto.Signer, header jws.Header, beside *unprotected) (_ []byte, err error) {
	if header.KeyID == "" {
		if header.KeyID, err = jws.Thumbprint(key.Public()); err != nil {
			return nil, err
		}
	}
	signer, err := header.Signer(key)
	if err != nil {
		return nil, err
	}
	compact, err := signer.SignChecked(d.payload)
	if err != nil {
		return nil, err
	}
	parts := strings.Split(compact, ".")
	signatures, err := canon.Marshal([]signature{{parts[0], parts[2], beside}})
	if err != nil {
		return nil, err
	}
	document, err := join(d.payload, signatures)
	if len(document) >= MaxSize {
		return nil, fmt.Errorf("a signed card has less than %d bytes", MaxSize)
	}
	return document, err
}

// checkClaimedID keeps a card from naming one SPIFFE id while it is signed under another.
func checkClaimedID(params canon.Object, certified string) error {
	claimed := certified
	if err := canon.Get(params, "spiffeId", &claimed); err != nil || claimed == certified {
		return err
	}
	return fmt.Errorf("the card's spiffeId is %.200q, but its certificate is for %s", claimed, certified)
}
