package keystore_test

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/x509"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/warrant-ca/wcad/internal/keystore"
)

func openssl(t *testing.T, stdin, args string) string {
	t.Helper()
	cmd := exec.Command("openssl", strings.Fields(args)...)
	cmd.Stdin = strings.NewReader(stdin)
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("openssl %s: %v", args, err)
	}
	return string(out)
}

func wantPublicKeyOf(t *testing.T, key *keystore.Key, privatePEM string) {
	t.Helper()
	if got := must(x509.MarshalPKIXPublicKey(key.Signer().Public())); string(got) != openssl(t, privatePEM, "pkey -pubout -outform DER") {
		t.Error("OpenSSL sees another public key")
	}
}

func TestKeyFilesAsOpenSSLAndEditorsWriteThem(t *testing.T) {
	ed, ec := openssl(t, "", "genpkey -algorithm ed25519"), openssl(t, "", "ecparam -name prime256v1 -genkey")
	utf16 := "\xff\xfe" + strings.Join(strings.Split(ed, ""), "\x00") + "\x00"
	for name, c := range map[string]struct{ key, file string }{
		"Ed25519":               {ed, ed},
		"Ed25519 DER":           {ed, openssl(t, ed, "pkey -outform DER")},
		"with a description":    {ed, openssl(t, ed, "pkey -text")},
		"UTF-16":                {ed, utf16},
		"mark and CRLF":         {ed, "\ufeff" + strings.ReplaceAll(ed, "\n", "\r\n")},
		"after a public key":    {ed, openssl(t, ec, "pkey -pubout") + ed},
		"after EC PARAMETERS":   {ec, ec},
		"SEC 1 DER":             {ec, openssl(t, ec, "ec -outform DER")},
		"P-256 as PKCS#8":       {ec, openssl(t, ec, "pkcs8 -topk8 -nocrypt")},
		"P-256 as PKCS#8's DER": {ec, openssl(t, ec, "pkcs8 -topk8 -nocrypt -outform DER")},
	} {
		t.Run(name, func(t *testing.T) {
			key, err := keystore.OpenKey(t.Context(), uri(tempFile(t, c.file)), keystore.Options{})
			ok(t, err)
			wantPublicKeyOf(t, key, c.key)
			switch key.Signer().(type) {
			case ed25519.PrivateKey, *ecdsa.PrivateKey:
			default:
				t.Errorf("the signer is a %T, not a plain key", key.Signer())
			}
		})
	}
}

func TestUnusableKeyFileIsNamedForWhatItIs(t *testing.T) {
	ec, rsa := openssl(t, "", "ecparam -name prime256v1 -genkey"), openssl(t, "", "genrsa 2048")
	request := "req -new -subj /CN=a -key " + tempFile(t, ec)
	for _, c := range []struct{ file, want string }{
		{openssl(t, ec, "pkcs8 -topk8 -passout pass:secret"), "is encrypted"},
		{openssl(t, ec, "pkcs8 -topk8 -passout pass:secret -outform DER"), "is encrypted"},
		{openssl(t, ec, "ec -aes128 -passout pass:secret"), "is encrypted"},
		{rsa, "an RSA key"},
		{openssl(t, rsa, "rsa -traditional"), "an RSA key"},
		{openssl(t, "", "ecparam -name secp384r1 -genkey"), "a P-384 key"},
		{openssl(t, "", "ecparam -name secp256k1 -genkey"), "another algorithm or curve"},
		{openssl(t, "", "genpkey -algorithm ed448"), "another algorithm or curve"},
		{openssl(t, "", "genpkey -algorithm x25519"), "key agreement"},
		{openssl(t, ec, "pkey -pubout"), "a public key"},
		{openssl(t, "", request), "a certificate request"},
		{openssl(t, "", request+" -x509"), "a certificate;"},
		{ec + ec, "2 private keys"},
		{rsa[:200], "cut short"},
		{ec[:len(ec)-40], "cut short"},
		{"", "holds no private key"},
		{strings.Repeat("x", 1<<20), "larger than"},
	} {
		_, err := keystore.OpenKey(t.Context(), uri(tempFile(t, c.file)), keystore.Options{})
		wantText(t, err, c.want)
	}
}

func TestGeneratedKeyFileIsPrivateAndNeverReplaced(t *testing.T) {
	for algorithm, oid := range map[keystore.Algorithm]string{"": "ED25519", "P-256": "prime256v1"} {
		path := filepath.Join(t.TempDir(), "key.pem")
		_, err := keystore.OpenKey(t.Context(), uri(path), keystore.Options{})
		wantIs(t, err, keystore.ErrNotFound)

		key := must(keystore.GenerateKey(t.Context(), uri(path), algorithm, keystore.Options{}))
		text := must(os.ReadFile(path))
		wantPublicKeyOf(t, key, string(text))
		if mode := must(os.Stat(path)).Mode(); mode != 0o600 || !strings.Contains(openssl(t, string(text), "asn1parse"), oid) {
			t.Errorf("mode %v, or not a key of type %s", mode, oid)
		}
		_, err = keystore.GenerateKey(t.Context(), uri(path), algorithm, keystore.Options{})
		wantIs(t, err, keystore.ErrExists)
		if !bytes.Equal(text, must(os.ReadFile(path))) {
			t.Error("the key was replaced")
		}
		_, err = keystore.OpenKeyMatching(t.Context(), uri(path), make(ed25519.PublicKey, 32), keystore.Options{})
		wantText(t, err, "not the key of that certificate")
	}
}
