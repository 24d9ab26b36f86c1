package main

import (
	"cmp"
	"crypto"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/warrant-ca/wcad/internal/durable"
	"github.com/warrant-ca/wcad/internal/keystore"
	"github.com/warrant-ca/wcad/internal/scitt"
	"github.com/warrant-ca/wcad/internal/textfile"
)

const unpinnedLogKey = "The receipt was checked under the key that the service itself gave; pin one with --log-key."

func newStatementCommand() *cobra.Command {
	return group("statement", "Sign SCITT statements and register them in a transparency log", newStatementSignCommand(), newStatementRegisterCommand())
}

func newStatementSignCommand() *cobra.Command {
	var keyURI, chain, out string
	var claims scitt.Claims
	cmd := &cobra.Command{
		Use:     "sign --key URI --issuer ISS --subject SUB [F]",
		Short:   "Make a Signed Statement whose payload is a file's exact bytes",
		Example: "  wcad statement sign --key issuer.key --issuer https://layer.example --subject log-head head.json > head.cose",
		Args:    cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if stdout, ok := cmd.OutOrStdout().(*os.File); ok && out == "-" && term.IsTerminal(int(stdout.Fd())) {
				return errors.New("a statement is binary; redirect the output or give --out")
			}
			uri, err := keystore.ParseURI(keyURI)
			if err != nil {
				return fmt.Errorf("--key: %w", err)
			}
			var public crypto.PublicKey
			if cmd.Flags().Changed("chain") {
				if claims.Chain, err = readChain(chain); err != nil {
					return fmt.Errorf("--chain: %w", err)
				}
				public = claims.Chain[0].PublicKey
			}
			payload, err := readVerbatim(cmd, append(args, "-")[0], scitt.MaxStatementSize)
			if err != nil {
				return err
			}
			key, err := keystore.OpenKeyMatching(cmd.Context(), uri, public, keystore.Options{})
			if err != nil {
				return err
			}
			defer key.Close()
			statement, err := scitt.Sign(key.Signer(), claims, payload)
			if err != nil {
				return scittFailure(cmd, err)
			}
			if out == "-" {
				_, err = cmd.OutOrStdout().Write(statement.Bytes())
				return err
			}
			return durable.Replace(out, statement.Bytes(), 0o644)
		},
	}
	cmd.Flags().StringVar(&keyURI, "key", "", "the issuer's Ed25519 or P-256 key: a file, or a pkcs11: or vault: `URI`")
	cmd.Flags().StringVar(&claims.Issuer, "issuer", "", "the issuer's `name`, as the log lists it")
	cmd.Flags().StringVar(&claims.Subject, "subject", "", "the `name` of what the statement is about")
	cmd.Flags().StringVar(&claims.ContentType, "content-type", "application/octet-stream", "the payload's media `type`")
	cmd.Flags().StringVar(&chain, "chain", "", "carry the certificates in this PEM `file`, the key's own first, in place of a key id")
	cmd.Flags().StringVar(&out, "out", "-", "write the statement to this `file`")
	required(cmd, "key", "issuer", "subject")
	return cmd
}

func newStatementRegisterCommand() *cobra.Command {
	var service scittService
	var logKey, out, transparent string
	cmd := &cobra.Command{
		Use:   "register [F]",
		Short: "Put a Signed Statement in a log, and get its verified receipt",
		Long: `Put a Signed Statement in a log, and get its verified receipt. Registering a
statement with wcad again adds nothing to the log, and returns a fresh receipt.`,
		Example: "  wcad statement register --log-key log.pem --out head.receipt head.cose",
		Args:    cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			path := append(args, "-")[0]
			if err := checkReceiptOutputs(path, out, transparent); err != nil {
				return err
			}
			logKeys, err := publicKeysFlag(cmd, "log-key", logKey)
			if err != nil {
				return err
			}
			client, err := service.client(logKeys)
			if err != nil {
				return err
			}
			statement, err := readStatement(cmd, path)
			if err != nil {
				return scittFailure(cmd, err)
			}
			proof, err := client.Register(cmd.Context(), statement)
			if err != nil {
				return registrationFailure(cmd, err)
			}
			if err := saveReceipt(statement, proof.Receipt, out, transparent); err != nil {
				return fmt.Errorf("the statement is logged, but its receipt was not saved; register it again: %w", err)
			}
			if logKeys == nil {
				note(cmd, unpinnedLogKey)
			}
			if out == "" && transparent == "" && !wantsJSON(cmd) {
				note(cmd, "The receipt was not saved; to keep one, register again with --out.")
			}
			verdict := newReceiptVerdict(statement, proof)
			verdict.Receipt = proof.Receipt.Bytes()
			return report(cmd, verdict, verdict.rows)
		},
	}
	service.flags(cmd)
	cmd.Flags().StringVar(&logKey, "log-key", "", "accept only a receipt under the public key in this PEM `file`")
	cmd.Flags().StringVar(&out, "out", "", "write the receipt to this `file`")
	cmd.Flags().StringVar(&transparent, "transparent", "", "write the statement, with the receipt attached, to this `file`")
	return reports(cmd)
}

// checkReceiptOutputs keeps the receipt from replacing the statement. The log
// holds only a hash, so nothing could bring the statement back.
func checkReceiptOutputs(statement, out, transparent string) error {
	if out == "-" || transparent == "-" {
		return errors.New("--out and --transparent name files; for the receipt on standard output, use --json")
	}
	for _, other := range []string{statement, transparent} {
		a, errA := os.Stat(out)
		b, errB := os.Stat(other)
		if out != "" && out == other || errA == nil && errB == nil && os.SameFile(a, b) {
			return fmt.Errorf("--out would replace the statement in %s; name another file", other)
		}
	}
	return nil
}

func saveReceipt(statement *scitt.Statement, receipt *scitt.Receipt, out, transparent string) error {
	if out != "" {
		if err := durable.Replace(out, receipt.Bytes(), 0o644); err != nil {
			return err
		}
	}
	if transparent == "" {
		return nil
	}
	carrier, err := statement.Attach(receipt)
	if err != nil {
		return err
	}
	return durable.Replace(transparent, carrier.Bytes(), 0o644)
}

// registrationFailure tells the service's verdict on a statement from a wrong
// address or an outage.
func registrationFailure(cmd *cobra.Command, err error) error {
	if errors.Is(err, scitt.ErrPending) {
		return pending(err)
	}
	if problem, ok := errors.AsType[*scitt.Problem](err); ok {
		switch problem.Status {
		case http.StatusBadRequest, http.StatusForbidden, http.StatusRequestEntityTooLarge:
			return errors.Join(refused(err), report(cmd, receiptVerdict{Reason: "rejected", Detail: err.Error()}, func(*table) {}))
		}
	}
	return scittFailure(cmd, err)
}

// A scittService is the flags that name a SCRAPI service.
type scittService struct {
	url      string
	patience time.Duration
}

func (s *scittService) flags(cmd *cobra.Command) {
	cmd.Flags().StringVar(&s.url, "public-url", "", "the `URL` of the CA's public listener, or of another SCRAPI service")
	cmd.Flags().DurationVar(&s.patience, "patience", 30*time.Second, "how long to wait for a service that is busy or has not finished")
	settings(cmd, "public-url")
}

func (s *scittService) client(logKeys []crypto.PublicKey) (*scitt.Client, error) {
	if s.url == "" {
		return nil, errors.New("name the service with --public-url or WCAD_PUBLIC_URL")
	}
	return scitt.NewClient(s.url, scitt.ClientOptions{LogKeys: logKeys, Patience: s.clientPatience()})
}

// clientPatience is negative for none, since to the client zero means its default.
func (s *scittService) clientPatience() time.Duration { return cmp.Or(s.patience, -1) }

func readStatement(cmd *cobra.Command, path string) (*scitt.Statement, error) {
	data, err := readVerbatim(cmd, path, scitt.MaxStatementSize)
	if err != nil {
		return nil, err
	}
	return scitt.ParseStatement(data)
}

// readVerbatim reads a file, or standard input for "-", without decoding it as
// text. It stops one byte past limit, for the caller to refuse.
func readVerbatim(cmd *cobra.Command, path string, limit int64) ([]byte, error) {
	in := cmd.InOrStdin()
	if path != "-" {
		f, err := os.Open(path)
		if err != nil {
			return nil, err
		}
		defer f.Close()
		in = f
	}
	return io.ReadAll(io.LimitReader(in, limit+1))
}

func readChain(path string) ([]*x509.Certificate, error) {
	text, err := textfile.Read(path, 1<<20)
	if err != nil {
		return nil, err
	}
	var chain []*x509.Certificate
	for _, block := range textfile.PEMBlocks(text) {
		certificate, err := x509.ParseCertificate(block.Bytes)
		if err != nil {
			return nil, fmt.Errorf("%s must hold only certificates: %w", path, err)
		}
		chain = append(chain, certificate)
	}
	if len(chain) == 0 {
		return nil, fmt.Errorf("%s holds no PEM certificate", path)
	}
	return chain, nil
}
