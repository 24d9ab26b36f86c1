package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/internal/agentcert"
	"github.com/warrant-ca/wcad/internal/jws"
	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/provenance/card"
	"github.com/warrant-ca/wcad/warrant"
)

func newCardCommand() *cobra.Command {
	return group("card", "Sign, verify and publish agent cards", newCardSignCommand(), newCardVerifyCommand(), newCardPublishCommand(),
		newCardReceiptsCommand(), newCardClearCommand())
}

// cardTrust says whose card is wanted: a key's, or that of an identity under a root.
type cardTrust struct {
	key, identity string
	roots         []string
}

func (f *cardTrust) addKeyless(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.identity, "identity", "", "for a keyless card, the SPIFFE `id` that must have signed it")
	cmd.Flags().StringArrayVar(&f.roots, "root", nil, "with --identity, a root.json `file` to trust")
	settings(cmd, "root")
}

func (f cardTrust) read() (trust card.Trust, err error) {
	switch {
	case (f.key == "") == (f.identity == ""):
		return trust, errors.New("say whose card it must be: give its signer's public key, or for a keyless card its identity")
	case f.key != "":
		trust.Keys, err = jws.ReadKeys(f.key)
		return trust, err
	case len(f.roots) == 0:
		return trust, errors.New("a keyless card needs --root")
	}
	if trust.Identity, err = f.identity, agentcert.CheckID(f.identity); err == nil {
		trust.Roots, err = pki.ReadWCAs(f.roots...)
	}
	return trust, err
}

// readCard marks a card that does not verify as refused.
func readCard(cmd *cobra.Command, path string, trust card.Trust) (*card.Card, error) {
	document, err := readInput(cmd, path, card.MaxSize)
	if err != nil {
		return nil, unfit(err)
	}
	c, err := card.Verify(document, trust)
	if err != nil {
		return nil, refused(fmt.Errorf("%s: %w", path, err))
	}
	return c, nil
}

// A cardVerdict is the result of card verify.
type cardVerdict struct {
	OK     bool   `json:"ok"`
	Reason string `json:"reason,omitempty"` // bad_card or bad_receipts
	Detail string `json:"detail,omitempty"`

	*card.Facts
	NotEnforceable string      `json:"not_enforceable,omitempty"`
	Receipts       *card.Tally `json:"receipts,omitempty"`
	NotProven      []string    `json:"not_proven,omitempty"`
}

// cardFailure also prints a refusal as the result, if JSON was asked for.
func cardFailure(cmd *cobra.Command, reason string, err error) error {
	if exitCode(err) != exitRefused {
		return err
	}
	return errors.Join(err, report(cmd, cardVerdict{Reason: reason, Detail: err.Error()}, func(*table) {}))
}

func newCardVerifyCommand() *cobra.Command {
	var whose cardTrust
	var receipts, receiptKey string
	cmd := &cobra.Command{
		Use:   "verify [F] --key JWK_OR_PEM",
		Short: "Check a card's signature, and a layer's receipts against its rules, offline",
		Example: `  wcad card verify card.json --key signer.jwk
  wcad card verify card.json --root root.json --identity spiffe://example.org/agents/advisor \
    --receipts receipts.txt --receipt-key layer.pem`,
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if cmd.Flags().Changed("receipt-key") && !cmd.Flags().Changed("receipts") {
				return errors.New("--receipt-key is for --receipts")
			}
			trust, err := whose.read()
			if err != nil {
				return err
			}
			c, err := readCard(cmd, append(args, "-")[0], trust)
			if err != nil {
				return cardFailure(cmd, "bad_card", err)
			}
			v := cardVerdict{OK: true, Facts: new(c.Facts()), NotProven: card.NotProven()}
			if err := c.Enforceable(); err != nil {
				v.NotEnforceable = err.Error()
			}
			if cmd.Flags().Changed("receipts") {
				if v.Receipts, err = tallyReceipts(cmd, c, receipts, receiptKey); err != nil {
					return cardFailure(cmd, "bad_receipts", err)
				}
				v.NotProven = append(v.NotProven, "that no receipts came after the last one given")
			}
			return report(cmd, v, v.rows)
		},
	}
	cmd.Flags().StringVar(&whose.key, "key", "", "the signer's public key: a `file` with a JWK, a JWK Set or PEM")
	whose.addKeyless(cmd)
	cmd.Flags().StringVar(&receipts, "receipts", "", "check that each verdict in this `file` came from the card's rules, and that none is missing")
	cmd.Flags().StringVar(&receiptKey, "receipt-key", "", "the layer's public key `file` (default the keys in the card's trustJwks)")
	return reports(cmd)
}

func tallyReceipts(cmd *cobra.Command, c *card.Card, path, keyFile string) (_ *card.Tally, err error) {
	var keys []warrant.PublicKey
	if cmd.Flags().Changed("receipt-key") {
		if keys, err = jws.ReadKeys(keyFile); err != nil {
			return nil, err
		}
	}
	in, err := openInput(cmd, []string{path})
	if err != nil {
		return nil, err
	}
	defer in.Close()
	tally, err := c.VerifyReceipts(in, keys...)
	if errors.Is(err, card.ErrNoReceiptKey) {
		return nil, fmt.Errorf("%w, with --receipt-key", err)
	}
	return &tally, unfit(err)
}

func (v cardVerdict) rows(t *table) {
	t.row("card", "valid: "+strings.TrimSpace(v.Name+" "+v.Version))
	t.row("hash", v.Hash)
	if v.Identity != "" {
		t.row("signed by", v.Identity+", logged by "+when(v.LoggedAt))
	}
	if v.Stripped {
		t.row("note", "the card's empty members are not signed, and were ignored")
	}
	if p := v.Profile; p != nil {
		for _, r := range p.Rules {
			t.row("declared rule", strings.TrimSuffix(r.Name+": "+r.Description, ": "))
		}
		if p.TrackedSources != nil {
			t.row("tracked sources", strings.Join(p.TrackedSources, ", "))
		}
		if p.AdvisoryReference != "" {
			t.row("external policy", p.AdvisoryReference+" (advisory: not checked, and not enforced)")
		}
	}
	if v.NotEnforceable != "" {
		t.row("not enforceable", v.NotEnforceable)
	}
	if r := v.Receipts; r != nil {
		t.row("receipts", fmt.Sprintf("valid: 1 to %d of %s with no gap, %d allowed and %d denied by this card's rules", r.Allowed+r.Denied, r.AgentID, r.Allowed, r.Denied))
		t.row("last receipt", r.Last+", made at "+when(r.Through))
		if r.Cleared > 0 {
			t.row("taint cleared", fmt.Sprintf("%d times; the layer's log should show a reviewer's clearance for each", r.Cleared))
		}
	}
	t.row("A verified card does not prove:")
	for _, limit := range v.NotProven {
		t.row("  - " + limit)
	}
}
