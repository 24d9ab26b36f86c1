package console

import (
	"context"
	"encoding/json"

	"github.com/warrant-ca/wcad/internal/translog"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

type certificatePage struct {
	registry.Certificate
	Anchor warrant.Anchor
	Issuer warrant.AuthorityID
	TLS    bool
	Proof  *translog.Proof // nil while the log cannot sign a checkpoint
}

func (c *Console) certificate(v *visit) error {
	serial, err := optional(v.r.PathValue("serial"), warrant.ParseSerial)
	if err != nil {
		return err
	}
	var page certificatePage
	if page.Certificate, err = c.ca.Certificate(v.r.Context(), serial); err != nil {
		return err
	}
	page.TLS = page.TLSOf != warrant.Serial{}
	if page.Credential != nil {
		source := page.Credential.Source()
		page.Anchor, page.Issuer = source.Anchor, source.Issuer
	} else if page.WCA != nil {
		page.Anchor, page.Issuer = page.WCA.Anchor, page.WCA.Parent
	}
	// The status needs no HSM, and is worth showing without the proof.
	if page.Proof, err = c.proof(v.r.Context(), serial); err != nil {
		v.Alert = "The log's proof is missing: " + c.Explain(v.r, err).Detail
	}
	return show(v, "certificate", page)
}

func (c *Console) proof(ctx context.Context, serial warrant.Serial) (proof *translog.Proof, err error) {
	encoded, err := c.ca.Log().Proof(ctx, serial)
	if err == nil {
		err = json.Unmarshal(encoded, &proof)
	}
	return proof, err
}
