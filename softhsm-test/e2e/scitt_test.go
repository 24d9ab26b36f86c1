package e2e

import (
	"bytes"
	"crypto"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/warrant-ca/wcad/internal/keystore"
	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/internal/scitt"
	"github.com/warrant-ca/wcad/internal/scitt/scitttest"
	"github.com/warrant-ca/wcad/internal/vectors"
	softhsmtest "github.com/warrant-ca/wcad/softhsm-test"
)

func TestReceiptVerifyJudgesTheSCITTVectorsAsStated(t *testing.T) {
	cases := Must(filepath.Glob(vectors.Path(t, "scitt-cose/v1/*/expected.json")))
	if len(cases) < 4 {
		t.Fatalf("found only %v", cases)
	}
	type verdict struct {
		OK                                  bool
		Reason, Entry, Root, Issuer, Detail string
		Signature                           string `json:"statement_signature"`
		Index                               int64  `json:"leaf_index"`
		Size                                int64  `json:"tree_size"`
	}
	for _, file := range cases {
		dir := filepath.Dir(file)
		t.Run(filepath.Base(dir), func(t *testing.T) {
			var expected struct {
				Result         string
				Failure        string `json:"failure_code"`
				Entry          string `json:"leaf_entry"`
				Root           string `json:"reconstructed_root"`
				Index          int64  `json:"leaf_index"`
				Size           int64  `json:"tree_size"`
				ReceiptValid   bool   `json:"receipt_valid"`
				StatementValid bool   `json:"statement_signature_valid"`
				Headers        struct {
					Statement struct{ Issuer string }
					Receipt   struct{ VDS int }
				} `json:"protected_header"`
			}
			Check(t, json.Unmarshal(Must(os.ReadFile(file)), &expected))
			if expected.Headers.Receipt.VDS != 1 {
				expected.Result, expected.Failure, expected.ReceiptValid = "INVALID", "UNSUPPORTED_VDS", false
			}
			judge := func(valid bool, signature string, args ...string) {
				cmd := exec.Command("wcad", append(strings.Fields("receipt verify --json --statement statement.cose --receipt receipt.cose --log-key log-key.pub"), args...)...)
				cmd.Dir = dir
				output, _ := cmd.Output() // the status is compared below
				var got verdict
				Check(t, json.Unmarshal(output, &got))
				want, status := verdict{Reason: strings.ToLower(expected.Failure), Detail: got.Detail}, 1
				if valid {
					want, status = verdict{
						OK: true, Entry: expected.Entry, Root: expected.Root, Issuer: expected.Headers.Statement.Issuer,
						Signature: signature, Index: expected.Index, Size: expected.Size,
					}, 0
				}
				if got != want || cmd.ProcessState.ExitCode() != status {
					t.Errorf("%v: got %+v and %v, want %+v and %d", args, got, cmd.ProcessState, want, status)
				}
				if got.Reason == "unsupported_vds" && !strings.HasPrefix(got.Detail, "unsupported") {
					t.Errorf("the message is %q", got.Detail)
				}
			}
			judge(expected.Result == "VALID", "valid", "--issuer-key", "issuer-key.pub")
			judge(expected.ReceiptValid, "not_checked")

			// The command stops at an unsupported receipt; the statement beside it is still a known answer.
			statement := Must(scitt.ParseStatement(Must(os.ReadFile(filepath.Join(dir, "statement.cose")))))
			err := statement.Verify(Must(scitt.ReadPublicKeys(filepath.Join(dir, "issuer-key.pub")))...)
			if (err == nil) != expected.StatementValid || !bytes.Equal(statement.Payload(), Must(os.ReadFile(filepath.Join(dir, "payload.bin")))) {
				t.Errorf("the statement has the payload %q and the error %v", statement.Payload(), err)
			}
		})
	}
}

// The service is the real handler, with its key on a real token, over a
// stand-in for the daemon's log.
func TestSCITTCommandsWorkWithAService(t *testing.T) {
	hsm := softhsmtest.New(t)
	logToken, issuerToken := hsm.Token("log"), hsm.Token("issuer")
	log := scitttest.NewLog(t)
	log.Signer = Must(logToken.Store().Generate(t.Context(), "log"))
	tokenURI := issuerToken.URI.WithKey("issuer")
	tokenKey := Must(keystore.GenerateKey(t.Context(), tokenURI, keystore.P256, keystore.Options{}))
	defer tokenKey.Close()
	fileKey := ed25519.NewKeyFromSeed(bytes.Repeat([]byte{7}, ed25519.SeedSize))

	url := scitttest.Serve(t, log,
		scitt.Issuer{Name: "https://file.example", Key: fileKey.Public()},
		scitt.Issuer{Name: "https://token.example", Key: tokenKey.Signer().Public()})
	slow := httptest.NewServer(http.RedirectHandler("/entries/1", http.StatusSeeOther))
	t.Cleanup(slow.Close)

	public := func(key crypto.Signer) *pem.Block {
		return &pem.Block{Type: "PUBLIC KEY", Bytes: Must(x509.MarshalPKIXPublicKey(key.Public()))}
	}
	files := map[string]*pem.Block{
		"file.key":     {Type: "PRIVATE KEY", Bytes: Must(x509.MarshalPKCS8PrivateKey(fileKey))},
		"file.pub":     public(fileKey),
		"token.pub":    public(tokenKey.Signer()),
		"true-log.pem": public(log.Signer),
	}
	t.Run("scripts", func(t *testing.T) { // the scripts are parallel, and end before the keys close
		testscript.Run(t, testscript.Params{
			Dir:                 "testdata/scitt",
			RequireExplicitExec: true,
			Cmds:                scriptCommands(),
			Setup: func(env *testscript.Env) error {
				env.Vars = append(env.Vars, hsm.Env(), "WCAD_PUBLIC_URL="+url, "SLOW_URL="+slow.URL, "TOKEN_KEY="+tokenURI.String(), "GORACE=atexit_sleep_ms=0 halt_on_error=1")
				for name, block := range files {
					if err := os.WriteFile(filepath.Join(env.WorkDir, name), pem.EncodeToMemory(block), 0o600); err != nil {
						return err
					}
				}
				return nil
			},
		})
	})
}
