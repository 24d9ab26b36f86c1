package sshkey

import (
	"bytes"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

func run(t *testing.T, stdin string, args ...string) string {
	t.Helper()
	cmd := exec.Command("ssh-keygen", args...)
	cmd.Stdin = strings.NewReader(stdin)
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("ssh-keygen %s: %v\n%s", args, err, out)
	}
	return string(out)
}

// keygen has OpenSSH make a key with the passphrase "open sesame".
func keygen(t *testing.T, args string) (path string, private, public []byte) {
	t.Helper()
	path = filepath.Join(t.TempDir(), "id")
	run(t, "", append(strings.Fields(args), "-q", "-a", "1", "-N", "open sesame", "-f", path)...)
	private, errPrivate := os.ReadFile(path)
	public, errPublic := os.ReadFile(path + ".pub")
	if err := errors.Join(errPrivate, errPublic); err != nil {
		t.Fatal(err)
	}
	return path, private, public
}

func typing(passphrase string) func() ([]byte, error) {
	return func() ([]byte, error) { return []byte(passphrase), nil }
}

func TestOpenSSHKeysUnlockSignAndDecrypt(t *testing.T) {
	for _, kind := range []string{"-t ed25519", "-t rsa -b 2048", "-t rsa -b 2048 -m PEM"} {
		t.Run(kind, func(t *testing.T) {
			path, private, pub := keygen(t, kind)
			for _, wrong := range []string{"", "open barley"} {
				if _, err := ParsePrivate(private, typing(wrong)); !errors.Is(err, ErrPassphrase) {
					t.Errorf("with %q: %v", wrong, err)
				}
			}
			key, err := ParsePrivate(bytes.ReplaceAll(private, []byte("\n"), []byte("\r\n")), typing("open sesame"))
			if err != nil {
				t.Fatal(err)
			}
			public, err := ParsePublic(string(pub))
			if err != nil || public != key.Public() || !strings.Contains(run(t, "", "-l", "-f", path+".pub"), public.Fingerprint()) {
				t.Fatalf("the public key: %v", err)
			}

			signature, err := key.Sign([]byte("plan"))
			if err != nil || !public.Verify([]byte("plan"), signature) || public.Verify([]byte("other"), signature) {
				t.Fatalf("signing: %v", err)
			}
			if err := errors.Join(os.WriteFile(path+".sig", []byte(signature), 0o600), os.WriteFile(path+".allowed", append([]byte("ann "), pub...), 0o600)); err != nil {
				t.Fatal(err)
			}
			run(t, "plan", "-Y", "verify", "-n", "wcad-ceremony", "-I", "ann", "-f", path+".allowed", "-s", path+".sig")

			recipient, err := public.Recipient()
			if err != nil {
				t.Fatal(err)
			}
			fileKey := []byte("sixteen byte key")
			stanzas, err := recipient.Wrap(fileKey)
			if got, err2 := key.Unwrap(stanzas); err != nil || err2 != nil || !bytes.Equal(got, fileKey) {
				t.Errorf("decrypting: %v, %v", err, err2)
			}
		})
	}
}

func TestKeysThatCannotHoldAShareAreRefusedBeforeThePassphrase(t *testing.T) {
	for kind, words := range map[string]string{"-t ecdsa": "of type ecdsa-sha2-nistp256", "-t rsa -b 1024": "2048 bits"} {
		_, private, public := keygen(t, kind)
		_, errPublic := ParsePublic(string(public))
		_, errPrivate := ParsePrivate(private, typing("not asked for"))
		for _, err := range []error{errPublic, errPrivate} {
			if err == nil || !strings.Contains(err.Error(), words) {
				t.Errorf("%s: %v", kind, err)
			}
		}
	}
}

func TestTheWrongHalfOfAKeyIsNamed(t *testing.T) {
	_, private, public := keygen(t, "-t ed25519")
	_, asPublic := ParsePublic(string(private))
	_, asPrivate := ParsePrivate(public, nil)
	_, twice := ParsePublic(string(public) + string(public))
	for words, err := range map[string]error{"give the .pub file": asPublic, "without .pub": asPrivate, "several": twice} {
		if err == nil || !strings.Contains(err.Error(), words) {
			t.Errorf("got %v, want %q", err, words)
		}
	}
}
