package ca

import (
	"bytes"
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"

	"github.com/ryanuber/go-glob"

	"github.com/warrant-ca/wcad/internal/agentcert"
	"github.com/warrant-ca/wcad/internal/oidc"
	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/internal/store"
	"github.com/warrant-ca/wcad/internal/translog"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

// An AgentBinding gives a SPIFFE id to those who hold a certain OIDC token.
type AgentBinding struct {
	Issuer, Audience string
	Subject          string // a pattern for the token's sub, in which * is any text
	SPIFFEID         string
	Domain           warrant.Domain // whose WCA signs
}

// An AgentRequest asks for an agent's certificate.
type AgentRequest struct {
	Token string `json:"token"` // an OIDC ID token
	CSR   []byte `json:"csr"`
}

// An AgentCertificate lets an agent sign its card for ten minutes.
type AgentCertificate struct {
	SPIFFEID string   `json:"spiffe_id"`
	Chain    [][]byte `json:"chain"` // DER: the agent's certificate, then each WCA's below the root
}

// Agents exchanges OIDC tokens for certificates. It is safe for concurrent use.
type Agents struct {
	ca       *CA
	bindings []AgentBinding
	issuers  map[string]*oidc.Issuer
}

// Agents returns the exchange for a list of bindings, of which the first that matches holds.
func (c *CA) Agents(bindings []AgentBinding) (*Agents, error) {
	a := &Agents{c, slices.Clone(bindings), map[string]*oidc.Issuer{}}
	for i, b := range bindings {
		issuer, issuerErr := oidc.NewIssuer(b.Issuer, b.Audience)
		domain, domainErr := warrant.ParseDomain(string(b.Domain))
		err := cmp.Or(issuerErr, domainErr, agentcert.CheckID(b.SPIFFEID))
		switch {
		case err != nil:
		case b.Subject == "" || b.Subject[0] == '*':
			err = errors.New("its subject must start with fixed text, since a public issuer gives tokens to anyone")
		case slices.ContainsFunc(bindings, func(o AgentBinding) bool { return o.Issuer == b.Issuer && o.Audience != b.Audience }):
			err = errors.New("an issuer has one audience")
		}
		if err != nil {
			return nil, fmt.Errorf("agent %d: %w", i+1, err)
		}
		a.bindings[i].Domain, a.issuers[b.Issuer] = domain, issuer
	}
	return a, nil
}

// Certify spends a token on one certificate, which is in the log before it is returned.
func (a *Agents) Certify(ctx context.Context, request AgentRequest) (AgentCertificate, error) {
	csr, csrErr := pki.ParseCSR(request.CSR)
	token, tokenErr := oidc.Parse(request.Token)
	if err := invalid(tokenErr, csrErr); err != nil {
		return AgentCertificate{}, err
	}
	name := token.ClaimedIssuer()
	if a.issuers[name] == nil {
		return AgentCertificate{}, refuse(Invalid, "this CA takes no tokens from %.200q", name)
	}
	identity, err := a.issuers[name].Verify(ctx, token, a.ca.now())
	if errors.Is(err, oidc.ErrUnavailable) {
		return AgentCertificate{}, err
	} else if err != nil {
		return AgentCertificate{}, invalid(err)
	}
	i := slices.IndexFunc(a.bindings, func(b AgentBinding) bool { return b.Issuer == name && glob.Glob(b.Subject, identity.Subject) })
	if i < 0 {
		return AgentCertificate{}, refuse(Invalid, "this CA has no agent for the subject %.200q; ask its operator to list it", identity.Subject)
	}
	return a.ca.issueAgent(context.WithoutCancel(ctx), a.bindings[i], identity, csr.Key)
}

// issueAgent is issue for an agent: prepare, record, sign, commit.
func (c *CA) issueAgent(ctx context.Context, b AgentBinding, identity oidc.Identity, key warrant.PublicKey) (none AgentCertificate, _ error) {
	if err := c.current(ctx); err != nil {
		return none, err
	}
	h, now := c.hierarchy.Load(), c.now()
	issuer, err := h.issuerFor(b.Domain, now)
	if err != nil {
		return none, err
	}
	from, until := within(issuer, now, agentcert.Validity)
	prepared, serial, err := pki.PrepareAgent(b.SPIFFEID, key, from.Time(), until.Time(), issuer.Authority)
	if err != nil {
		return none, invalid(err)
	}
	admit := func(ctx context.Context, tx *store.Tx) error {
		if spent, err := tx.TokenSpent(ctx, identity.TokenHash); err != nil {
			return err
		} else if spent {
			return refuse(Conflict, "this token has been exchanged already; get a new one")
		}
		return checkNotRevoked(ctx, tx, issuer)
	}
	if err := c.intend(ctx, serial, fmt.Appendf(nil, "%s, key %s", b.SPIFFEID, key.ID()), admit); err != nil {
		return none, err
	}

	signed, err := prepared.Sign(h.keys[issuer.record.KeyID])
	if err != nil {
		return none, fmt.Errorf("signing as %s: %w", issuer.JSON.ID, err)
	}

	err = c.update(ctx, func(ctx context.Context, tx *store.Tx) error {
		if err := admit(ctx, tx); err != nil {
			return err
		}
		leaf := &translog.Agent{
			SPIFFEID: b.SPIFFEID, Serial: serial, KeyID: key.ID(), X509: signed.Raw,
			IssuerKeyID: issuer.record.KeyID, TokenIssuer: b.Issuer, TokenHash: identity.TokenHash,
		}
		if err := tx.Log(ctx, translog.Leaf{Agent: leaf}); err != nil {
			return err
		}
		return tx.Record(ctx, daemon, "agent.issue", serial.String(), fmt.Sprintf("%s, for %.500q of %s", b.SPIFFEID, identity.Subject, b.Issuer))
	})
	if err != nil {
		return none, err
	}
	out := AgentCertificate{b.SPIFFEID, [][]byte{signed.Raw}}
	chain, _ := h.chain(registry.Certificate{Domain: b.Domain, IssuerKeyID: issuer.record.KeyID, ValidFrom: signed.NotBefore, ValidUntil: signed.NotAfter}, now)
	for _, authority := range chain {
		out.Chain = append(out.Chain, authority.X509.Raw)
	}
	return out, nil
}

// Identify returns the SPIFFE id of a chain that is valid now, and starts with a
// certificate that this CA has logged. A stolen WCA key can make no such chain.
func (a *Agents) Identify(ctx context.Context, chain []*x509.Certificate) (string, error) {
	c := a.ca
	id, err := agentcert.Verify(chain, c.config.Roots, c.now())
	if err != nil {
		return "", invalid(err)
	}
	serial, err := warrant.ParseSerial(chain[0].SerialNumber.Text(16))
	if err != nil {
		return "", invalid(err)
	}
	logged, err := c.store.Agent(ctx, serial)
	if err != nil {
		return "", orMissing(err, "agent's certificate %s in the log", serial)
	}
	if !bytes.Equal(logged.X509, chain[0].Raw) || c.hierarchy.Load().revoked(logged.IssuerKeyID) {
		return "", refuse(Invalid, "the certificate is not the one in the log, or its issuer is revoked")
	}
	return id, nil
}
