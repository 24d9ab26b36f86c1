package main

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/ca"
	"github.com/warrant-ca/wcad/internal/api"
	"github.com/warrant-ca/wcad/internal/durable"
	"github.com/warrant-ca/wcad/internal/fetch"
	"github.com/warrant-ca/wcad/internal/oidc"
	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/provenance/card"
)

func newCardSignCommand() *cobra.Command {
	var keyURI, keyID, out string
	var keyless keylessFlags
	cmd := &cobra.Command{
		Use:   "sign [F] --key URI | --keyless",
		Short: "Sign an A2A v1.0 card, with a key or with an OIDC identity",
		Long: `Sign an A2A v1.0 card, in place of any signatures that it has.

With --keyless the CA exchanges an OIDC token for a ten-minute certificate. The card
is signed with a key that is never stored, and entered in the CA's public log at once.
In GitHub Actions, with the permission id-token: write, the token needs no flag.`,
		Example: `  wcad card sign card.json --key signer.key > signed.json
  wcad card sign card.json --keyless --url https://ca.example:8443 --public-url http://ca.example > signed.json`,
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			path := append(args, "-")[0]
			if keyless.on == (keyURI != "") {
				return errors.New("give either --key or --keyless")
			}
			document, err := readInput(cmd, path, card.MaxSize)
			if err != nil {
				return unfit(err)
			}
			draft, err := card.NewDraft(document)
			if err != nil {
				return refused(fmt.Errorf("%s: %w", path, err))
			}
			if draft.Dropped != nil {
				note(cmd, "Left out as empty, since the A2A SDKs do not sign such members: %s.", strings.Join(draft.Dropped, ", "))
			}
			if keyless.on {
				document, err = keyless.sign(cmd, draft)
			} else {
				document, err = signCard(cmd, draft, keyURI, keyID)
			}
			if err != nil {
				return err
			}
			if document = append(document, '\n'); out != "-" {
				return durable.Replace(out, document, 0o644)
			}
			_, err = cmd.OutOrStdout().Write(document)
			return err
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&keyURI, "key", "", "an Ed25519 or P-256 key: a file, or a pkcs11: or vault: `URI`")
	flags.StringVar(&keyID, "kid", "", "the key's `name` in the signature (default its thumbprint)")
	flags.StringVar(&out, "out", "-", "write the signed card to this `file`")
	flags.BoolVar(&keyless.on, "keyless", false, "sign as the identity in an OIDC token")
	flags.StringVar(&keyless.tokenFile, "token-file", "", "the `file` with that token")
	flags.StringVar(&keyless.audience, "audience", "wcad", "the `audience` to ask GitHub Actions for")
	flags.StringVar(&keyless.publicURL, "public-url", "", "the CA's public `address`, for its log")
	settings(cmd, "public-url")
	keyless.addFlags(cmd)
	cmd.MarkFlagsMutuallyExclusive("keyless", "kid")
	cmd.MarkFlagsMutuallyExclusive("key", "token-file")
	return cmd
}

func signCard(cmd *cobra.Command, draft *card.Draft, keyURI, keyID string) ([]byte, error) {
	key, err := openKey(cmd, keyURI, nil)
	if err != nil {
		return nil, err
	}
	defer key.Close()
	return draft.Sign(key.Signer(), keyID)
}

type keylessFlags struct {
	endpoint
	on                             bool
	tokenFile, audience, publicURL string
}

func (f *keylessFlags) sign(cmd *cobra.Command, draft *card.Draft) ([]byte, error) {
	if f.publicURL == "" { // found out before the token is spent
		return nil, errors.New("a keyless card is logged as it is signed; give --public-url")
	}
	token, err := f.token(cmd)
	if err != nil {
		return nil, err
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	csr, err := pki.NewCSR(key, "agent")
	if err != nil {
		return nil, err
	}
	var certificate ca.AgentCertificate
	err = f.with(cmd, func(client *api.Client) (err error) {
		certificate, err = client.CertifyAgent(cmd.Context(), ca.AgentRequest{Token: token, CSR: csr})
		return err
	})
	if err != nil {
		return nil, err
	}
	signed, err := draft.SignKeyless(cmd.Context(), key, certificate.Chain, f.publicURL)
	if err == nil {
		note(cmd, "Signed as %s, and entered in the log.", certificate.SPIFFEID)
	}
	return signed, err
}

func (f *keylessFlags) token(cmd *cobra.Command) (string, error) {
	if f.tokenFile != "" {
		text, err := readInput(cmd, f.tokenFile, oidc.MaxTokenSize)
		return strings.TrimSpace(string(text)), err
	}
	address, bearer := os.Getenv("ACTIONS_ID_TOKEN_REQUEST_URL"), os.Getenv("ACTIONS_ID_TOKEN_REQUEST_TOKEN")
	if address == "" || bearer == "" {
		return "", errors.New("give --token-file; in GitHub Actions, grant the job id-token: write")
	}
	token, err := actionsToken(cmd.Context(), address, bearer, f.audience)
	if err != nil {
		return "", fmt.Errorf("asking GitHub Actions for a token: %w", err)
	}
	return token, nil
}

func actionsToken(ctx context.Context, address, bearer, audience string) (string, error) {
	if err := oidc.CheckURL(address); err != nil {
		return "", err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return "", err
	}
	request.URL.RawQuery = strings.TrimPrefix(request.URL.RawQuery+"&audience="+url.QueryEscape(audience), "&")
	request.Header.Set("Authorization", "Bearer "+bearer)
	response, err := fetch.Client(&http.Client{Timeout: 30 * time.Second}).Do(request)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return "", fetch.StatusError{Host: request.URL.Host, Code: response.StatusCode}
	}
	var answer struct{ Value string }
	err = json.NewDecoder(io.LimitReader(response.Body, 2*oidc.MaxTokenSize)).Decode(&answer)
	return answer.Value, err
}
