package main

import (
	"bytes"
	"crypto"
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/internal/durable"
	"github.com/warrant-ca/wcad/internal/httpd"
	"github.com/warrant-ca/wcad/internal/publish"
	"github.com/warrant-ca/wcad/internal/scitt"
	"github.com/warrant-ca/wcad/internal/server"
	"github.com/warrant-ca/wcad/provenance/card"
	"github.com/warrant-ca/wcad/warrant"
)

// publishFlags say who enters a statement in which log.
type publishFlags struct {
	scittService
	key, issuer, logKey string
}

func (f *publishFlags) add(cmd *cobra.Command, keyUsage string) {
	f.flags(cmd)
	cmd.Flags().StringVar(&f.key, "key", "", keyUsage+": a file, or a pkcs11: or vault: `URI`")
	cmd.Flags().StringVar(&f.issuer, "issuer", "", "the `name` under which the log lists that key")
	cmd.Flags().StringVar(&f.logKey, "log-key", "", "accept only a receipt under the public key in this PEM `file`")
}

// register has a payload logged.
func (f *publishFlags) register(cmd *cobra.Command, key crypto.Signer, claims scitt.Claims, payload []byte) (e publish.Evidence, _ *scitt.Proof, _ error) {
	logKeys, err := publicKeysFlag(cmd, "log-key", f.logKey)
	if err == nil {
		_, err = f.client(logKeys)
	}
	if claims.Issuer = f.issuer; err != nil {
		return e, nil, err
	}
	e, proof, err := publish.Service{URL: f.url, LogKeys: logKeys, Patience: f.clientPatience()}.Register(cmd.Context(), key, claims, payload)
	if err != nil {
		return e, nil, registrationFailure(cmd, err)
	}
	if logKeys == nil {
		note(cmd, unpinnedLogKey)
	}
	return e, proof, nil
}

func errReceiptNotSaved(err error) error {
	return fmt.Errorf("it is logged, but the receipt was not saved; publish again: %w", err)
}

// putOnSite writes a file that a web server reads.
func putOnSite(path string, data []byte) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil { //nolint:gosec // it is public
		return err
	}
	return durable.Replace(path, data, 0o644)
}

// A cardPublication is the result of card publish.
type cardPublication struct {
	Hash     string    `json:"card_hash"`
	Card     string    `json:"card"`
	Receipt  string    `json:"receipt"` // a keyless card holds its own
	LoggedBy time.Time `json:"logged_by,omitzero"`
	URL      string    `json:"url,omitempty"`
}

func newCardPublishCommand() *cobra.Command {
	var log publishFlags
	var whose cardTrust
	var site, address string
	cmd := &cobra.Command{
		Use:   "publish [F] --site DIR --key URI --issuer NAME",
		Short: "Enter a signed card in the transparency log, and put it at its well-known path",
		Long: `Verifies the card, enters it in the log, and only then writes it to
DIR` + card.WellKnownPath + `, with the log's receipt beside it. A keyless card
was logged when it was signed: give --root and --identity in place of --key and --issuer.`,
		Example: "  wcad card publish signed.json --site /var/www/advisor --key signer.key --issuer https://acme.example",
		Args:    cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			var l net.Listener
			if address != "" {
				if l, err = net.Listen("tcp", address); err != nil {
					return err
				}
				defer l.Close()
			}
			p := cardPublication{Card: filepath.Join(site, filepath.FromSlash(card.WellKnownPath))}
			c, err := p.enter(cmd, append(args, "-")[0], &log, whose)
			if err != nil {
				return err
			}
			err = putOnSite(p.Card, c.JSON())
			if l != nil {
				p.URL = server.URL("http", l) + card.WellKnownPath
			}
			if err == nil {
				err = report(cmd, p, p.rows)
			}
			if err != nil || l == nil {
				return err
			}
			return serveCard(cmd, l, c)
		},
	}
	log.add(cmd, "the key that signed the card")
	whose.addKeyless(cmd)
	cmd.Flags().StringVar(&site, "site", "", "the `folder` that the agent's web server serves")
	cmd.Flags().StringVar(&address, "listen", "", "then serve the card over HTTP at this `HOST:PORT`, until interrupted")
	required(cmd, "site")
	cmd.MarkFlagsMutuallyExclusive("identity", "log-key") // a keyless card's log is trusted by way of --root
	return reports(cmd)
}

// enter returns the card once it is verified and known to be in the log.
func (p *cardPublication) enter(cmd *cobra.Command, path string, log *publishFlags, whose cardTrust) (*card.Card, error) {
	if (log.key == "") == (whose.identity == "") || (log.key == "") != (log.issuer == "") {
		return nil, errors.New("give --key and --issuer, or for a keyless card --root and --identity")
	}
	if log.key == "" {
		trust, err := whose.read()
		if err != nil {
			return nil, err
		}
		c, err := readCard(cmd, path, trust)
		if err == nil {
			p.Hash, p.Receipt, p.LoggedBy = c.Facts().Hash, p.Card, c.Facts().LoggedAt
		}
		return c, err
	}
	key, err := openKey(cmd, log.key, nil)
	if err != nil {
		return nil, err
	}
	defer key.Close()
	public, err := warrant.NewPublicKey(key.Signer().Public())
	if err != nil {
		return nil, err
	}
	c, err := readCard(cmd, path, card.Trust{Keys: []warrant.PublicKey{public}})
	if err != nil {
		return nil, err
	}
	facts := c.Facts()
	p.Hash, p.Receipt = facts.Hash, filepath.Join(filepath.Dir(p.Card), "agent-card.cose")
	evidence, proof, err := log.register(cmd, key.Signer(), scitt.Claims{Subject: facts.Name, ContentType: card.StatementType}, facts.Statement())
	if err != nil {
		return nil, err
	}
	if err := putOnSite(p.Receipt, evidence.Statement); err != nil {
		return nil, errReceiptNotSaved(err)
	}
	p.LoggedBy = proof.IssuedAt
	return c, nil
}

func (p cardPublication) rows(t *table) {
	t.row("card", p.Card)
	t.row("hash", p.Hash)
	t.row("logged by", when(p.LoggedBy))
	t.row("receipt", "in "+p.Receipt)
	if p.URL != "" {
		t.row("served at", p.URL)
	}
}

func serveCard(cmd *cobra.Command, l net.Listener, c *card.Card) error {
	ctx, stop := untilSignal(cmd)
	defer stop()
	mux, document := http.NewServeMux(), c.JSON()
	mux.HandleFunc("GET "+card.WellKnownPath, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "max-age=300")
		w.Header().Set("ETag", fmt.Sprintf(`"%x"`, sha256.Sum256(document)))
		http.ServeContent(w, r, "agent-card.json", time.Time{}, bytes.NewReader(document))
	})
	return httpd.Server{Handler: mux, Log: slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil))}.Serve(ctx, httpd.Limit(l, 1024))
}
