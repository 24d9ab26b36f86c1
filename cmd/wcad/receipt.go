package main

import (
	"crypto"
	"crypto/x509"
	"encoding/hex"
	"encoding/pem"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/internal/scitt"
)

func newReceiptCommand() *cobra.Command {
	return group("receipt", "Verify the receipts of a SCITT transparency log", newReceiptVerifyCommand(), newReceiptKeyCommand())
}

// A receiptVerdict is the result of receipt verify and of statement register.
type receiptVerdict struct {
	OK     bool         `json:"ok"`
	Reason scitt.Reason `json:"reason,omitempty"`
	Detail string       `json:"detail,omitempty"`

	Entry              string    `json:"entry,omitempty"`
	Issuer             string    `json:"issuer,omitempty"`
	Subject            string    `json:"subject,omitempty"`
	ContentType        string    `json:"content_type,omitempty"`
	StatementSignature string    `json:"statement_signature,omitempty"` // valid or not_checked
	LeafIndex          *int64    `json:"leaf_index,omitempty"`
	TreeSize           int64     `json:"tree_size,omitempty"`
	Root               string    `json:"root,omitempty"`
	LoggedBy           time.Time `json:"logged_by,omitzero"`
	Receipt            []byte    `json:"receipt,omitempty"`
}

func newReceiptVerdict(statement *scitt.Statement, proof *scitt.Proof) receiptVerdict {
	claims := statement.Claims()
	return receiptVerdict{
		OK: true, Entry: fmt.Sprintf("%x", statement.Hash()),
		Issuer: claims.Issuer, Subject: claims.Subject, ContentType: claims.ContentType,
		LeafIndex: &proof.Index, TreeSize: proof.Size, Root: hex.EncodeToString(proof.Root[:]), LoggedBy: proof.IssuedAt,
	}
}

func (v receiptVerdict) rows(t *table) {
	t.row("receipt", "valid")
	switch v.StatementSignature {
	case "valid":
		t.row("statement's signature", "valid")
	case "not_checked":
		t.row("statement's signature", "NOT CHECKED: the issuer below is only claimed; give --issuer-key to check it")
	}
	t.row("issuer", v.Issuer)
	t.row("subject", v.Subject)
	t.row("entry", v.Entry)
	t.row("leaf", strconv.FormatInt(*v.LeafIndex, 10)+" in a tree of "+strconv.FormatInt(v.TreeSize, 10))
	t.row("root", v.Root)
	if !v.LoggedBy.IsZero() {
		t.row("logged by", v.LoggedBy.Format(time.RFC3339))
	}
}

// scittFailure marks err as a refusal if it is a verdict on a statement or a
// receipt, and then also prints it as the result if JSON was asked for.
func scittFailure(cmd *cobra.Command, err error) error {
	reason, isVerdict := errors.AsType[scitt.Reason](err)
	if !isVerdict {
		return err
	}
	return errors.Join(refused(err), report(cmd, receiptVerdict{Reason: reason, Detail: err.Error()}, func(*table) {}))
}

type receiptFiles struct{ statement, receipt, logKey, issuerKey string }

func newReceiptVerifyCommand() *cobra.Command {
	var files receiptFiles
	cmd := &cobra.Command{
		Use:   "verify --statement F [--receipt F] --log-key PEM [--issuer-key PEM]",
		Short: "Check, offline, that a statement is in a log",
		Long: `Check, offline, that a Signed Statement is in the log that has the given key.
Who signed the statement is a second question, which --issuer-key answers.`,
		Example: "  wcad receipt verify --statement head.cose --receipt head.receipt --log-key log.pem --issuer-key issuer.pem",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			verdict, err := files.verify(cmd)
			if err != nil {
				return scittFailure(cmd, err)
			}
			return report(cmd, verdict, verdict.rows)
		},
	}
	cmd.Flags().StringVar(&files.statement, "statement", "", "the Signed Statement's `file`")
	cmd.Flags().StringVar(&files.receipt, "receipt", "", "the receipt's `file` (default: a receipt that the statement carries)")
	cmd.Flags().StringVar(&files.logKey, "log-key", "", "the log's public key, in a PEM `file`")
	cmd.Flags().StringVar(&files.issuerKey, "issuer-key", "", "check the statement's signature too, under the public key in this PEM `file`")
	required(cmd, "statement", "log-key")
	return reports(cmd)
}

func (f receiptFiles) verify(cmd *cobra.Command) (verdict receiptVerdict, err error) {
	if f.statement == "-" && f.receipt == "-" {
		return verdict, errors.New("only one of --statement and --receipt can be standard input")
	}
	logKeys, err := publicKeysFlag(cmd, "log-key", f.logKey)
	if err != nil {
		return verdict, err
	}
	issuerKeys, err := publicKeysFlag(cmd, "issuer-key", f.issuerKey)
	if err != nil {
		return verdict, err
	}
	statement, err := readStatement(cmd, f.statement)
	if err != nil {
		return verdict, err
	}
	proof, err := f.prove(cmd, statement, logKeys)
	if err != nil {
		return verdict, err
	}
	verdict = newReceiptVerdict(statement, proof)
	if issuerKeys == nil {
		verdict.StatementSignature = "not_checked"
		return verdict, nil
	}
	if err := statement.Verify(issuerKeys...); err != nil {
		return receiptVerdict{}, fmt.Errorf("the receipt is valid, but %w", err)
	}
	verdict.StatementSignature = "valid"
	return verdict, nil
}

func (f receiptFiles) prove(cmd *cobra.Command, statement *scitt.Statement, logKeys []crypto.PublicKey) (*scitt.Proof, error) {
	if !cmd.Flags().Changed("receipt") {
		proof, err := statement.VerifyAttached(logKeys...)
		if errors.Is(err, scitt.NoReceipt) {
			err = fmt.Errorf("%w; name one with --receipt", err)
		}
		return proof, err
	}
	data, err := readVerbatim(cmd, f.receipt, scitt.MaxReceiptSize)
	if err != nil {
		return nil, err
	}
	receipt, err := scitt.ParseReceipt(data)
	if err != nil {
		return nil, err
	}
	return receipt.Verify(statement, logKeys...)
}

// publicKeysFlag reads the keys in the file that a flag names, if the flag was
// given. An empty name, as from an unset variable, is an error and skips no check.
func publicKeysFlag(cmd *cobra.Command, flag, path string) ([]crypto.PublicKey, error) {
	if !cmd.Flags().Changed(flag) {
		return nil, nil
	}
	keys, err := scitt.ReadPublicKeys(path)
	if err != nil {
		return nil, fmt.Errorf("--%s: %w", flag, err)
	}
	return keys, nil
}

func newReceiptKeyCommand() *cobra.Command {
	var service scittService
	cmd := &cobra.Command{
		Use:   "key",
		Short: "Print the key with which a service signs receipts, as PEM",
		Long: `Print the key with which a service signs receipts, as PEM. This is the service's
own word: confirm it another way before you rely on it.`,
		Example: "  wcad receipt key --public-url http://ca.example > log.pem",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			client, err := service.client(nil)
			if err != nil {
				return err
			}
			keys, err := client.Keys(cmd.Context())
			if err != nil {
				return err
			}
			var result struct {
				Keys []string `json:"keys"`
			}
			for _, key := range keys {
				der, err := x509.MarshalPKIXPublicKey(key)
				if err != nil {
					return err
				}
				result.Keys = append(result.Keys, string(pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: der})))
			}
			return report(cmd, result, func(t *table) {
				for line := range strings.Lines(strings.Join(result.Keys, "")) {
					t.row(strings.TrimSpace(line))
				}
			})
		},
	}
	service.flags(cmd)
	return reports(cmd)
}
