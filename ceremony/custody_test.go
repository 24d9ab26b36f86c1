package ceremony

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/miekg/pkcs11"

	"github.com/warrant-ca/wcad/ceremony/internal/sharing"
	"github.com/warrant-ca/wcad/ceremony/internal/token"
	"github.com/warrant-ca/wcad/internal/keystore"
)

// shares opens every custodian's share of a quorum.
func (w *world) shares(q quorum) (shares []sharing.Share) {
	for _, name := range q.names() {
		f := must(findShare(filepath.Join(w.People, name), name, func(other quorum) error {
			if other.id() != q.id() {
				return errors.New("another quorum's")
			}
			return nil
		}))
		shares = append(shares, must(f.open(must(w.key(name)))))
	}
	return shares
}

func (w *world) secret(q quorum) secret { return secret{must(q.Commitments.Recover(w.shares(q)))} }

// withKey opens a root's token with a secret, and has its key sign.
func (w *world) withKey(root rootState, s secret, f func(*token.Key)) error {
	return token.With(w.Module, func(string) {}, func(m token.Module) error {
		session := must(m.Open(root.Token))
		if err := session.Login(s.pins()); err != nil {
			return err
		}
		f(must(session.Key(root.key())))
		return nil
	})
}

// wantNoSecretsOnDisk searches the archive and the people's folders.
func (w *world) wantNoSecretsOnDisk() {
	w.t.Helper()
	secrets := [][]byte{[]byte("AGE-SECRET-KEY")}
	spellings := func(b []byte) {
		secrets = append(secrets, b, hex.AppendEncode(nil, b), base64.RawStdEncoding.AppendEncode(nil, b[:30]))
	}
	for _, root := range must(w.Archive.Latest()).record.After {
		s := w.secret(root.Quorum)
		secrets = append(secrets, []byte(s.pins().User), []byte(s.pins().SO))
		spellings(s.wrappingKey())
		for _, share := range w.shares(root.Quorum) {
			spellings(share.Value[:])
		}
	}
	for path, content := range snapshot(filepath.Dir(w.People)) {
		for _, secret := range secrets {
			if bytes.Contains([]byte(content), secret) {
				w.t.Errorf("%s holds a secret in the clear", path)
			}
		}
	}
}

func snapshot(dir string) map[string]string {
	files := map[string]string{}
	check(fs.WalkDir(os.DirFS(dir), ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			files[path] = string(must(os.ReadFile(filepath.Join(dir, path))))
		}
		return err
	}))
	return files
}

func TestAnOpenCeremonyKeepsNoSecretInTheClear(t *testing.T) {
	w := newWorld(t)
	w.holdRoot()
	w.failAfter("transcript signed", Request{Kind: CRL})
	w.wantNoSecretsOnDisk()
}

// readBack asks the token itself about its one private key, and tries to take it out.
func (w *world) readBack(t *Transcript) (attributes keystore.Attributes) {
	w.t.Helper()
	root := t.record.subject()
	pin := w.secret(root.Quorum).pins().User
	check(keystore.WithModule(w.Module, func(lib *pkcs11.Ctx) error {
		session := must(lib.OpenSession(must(keystore.FindToken(lib, root.Token.Label, "")).Slot, pkcs11.CKF_SERIAL_SESSION|pkcs11.CKF_RW_SESSION))
		check(lib.Login(session, pkcs11.CKU_USER, pin))
		keys := must(keystore.FindObjects(lib, session, pkcs11.NewAttribute(pkcs11.CKA_CLASS, pkcs11.CKO_PRIVATE_KEY)))
		if left := must(keystore.FindObjects(lib, session, pkcs11.NewAttribute(pkcs11.CKA_CLASS, pkcs11.CKO_SECRET_KEY))); len(keys) != 1 || len(left) != 0 {
			w.t.Fatalf("the token holds %d private keys and %d wrapping keys", len(keys), len(left))
		}
		attributes = must(keystore.ReadAttributes(lib, session, keys[0]))

		aes := must(lib.GenerateKey(session, []*pkcs11.Mechanism{pkcs11.NewMechanism(pkcs11.CKM_AES_KEY_GEN, nil)},
			[]*pkcs11.Attribute{pkcs11.NewAttribute(pkcs11.CKA_VALUE_LEN, 32), pkcs11.NewAttribute(pkcs11.CKA_WRAP, true)}))
		if lib.SetAttributeValue(session, keys[0], []*pkcs11.Attribute{pkcs11.NewAttribute(pkcs11.CKA_EXTRACTABLE, true)}) == nil {
			w.t.Error("the key can be made extractable")
		}
		if _, err := lib.WrapKey(session, []*pkcs11.Mechanism{pkcs11.NewMechanism(pkcs11.CKM_AES_KEY_WRAP_PAD, nil)}, aes, keys[0]); !errors.Is(err, pkcs11.Error(pkcs11.CKR_KEY_UNEXTRACTABLE)) {
			w.t.Errorf("wrapping the key: %v", err)
		}
		return nil
	}))
	if recorded := t.record.Keys[0].Attributes; recorded != attributes {
		w.t.Errorf("the transcript says %+v, and the token %+v", recorded, attributes)
	}
	return attributes
}

func TestARootWithNoBackupIsNeverExtractable(t *testing.T) {
	w := newWorld(t)
	r := rootRequest()
	r.NoBackup = true
	want := keystore.Attributes{Private: true, Sensitive: true, AlwaysSensitive: true, NeverExtractable: true, Local: true, Sign: true}
	for _, r := range []Request{r, {Kind: Reshare, Threshold: 3}} {
		done := w.hold(r)
		if got := w.readBack(done); got != want {
			t.Errorf("after %s: %+v", r.Kind, got)
		}
		if _, err := os.Stat(w.path(done, backupFile)); !os.IsNotExist(err) {
			t.Errorf("%s wrote a backup", r.Kind)
		}
	}
	_, err := w.Archive.Plan(Request{Kind: Restore})
	wantRefusal(t, err, "no backup")
}

func TestABackedUpKeyCannotBeExtractedFromItsToken(t *testing.T) {
	w := newWorld(t)
	made := keystore.Attributes{Private: true, Sensitive: true, AlwaysSensitive: true, Local: true, Sign: true}
	if got := w.readBack(w.holdRoot()); got != made {
		t.Errorf("as made: %+v", got)
	}
	if got := w.readBack(w.hold(Request{Kind: Reshare})); got != made {
		t.Errorf("after a reshare: %+v", got)
	}
	if got := w.readBack(w.hold(Request{Kind: Restore, Token: "spare"})); got != (keystore.Attributes{Private: true, Sensitive: true, Sign: true}) {
		t.Errorf("as restored: %+v", got)
	}
}

func TestAReshareRetiresTheOldSharesPINsAndBackup(t *testing.T) {
	w := newWorld(t)
	first := w.holdRoot()
	second := w.hold(Request{Kind: Reshare})
	root, old := second.record.subject(), w.secret(first.record.subject().Quorum)

	check(token.With(w.Module, func(string) {}, func(m token.Module) error {
		session := must(m.Open(root.Token))
		if user, so := session.Login(old.pins()), session.CheckSO(old.pins()); !errors.Is(user, token.ErrPIN) || !errors.Is(so, token.ErrPIN) {
			t.Errorf("the old PINs gave %v and %v", user, so)
		}
		check(session.Login(w.secret(root.Quorum).pins()))
		if _, err := session.Rewrap(root.key(), must(w.Archive.findBackup(&root, "")).Wrapped, old.wrappingKey(), old.wrappingKey()); err == nil {
			t.Error("the old secret opens the new backup")
		}
		return nil
	}))

	ann := must(w.key("ann"))
	oldShare := must(OpenShare(w.share("ann", first), ann))
	_, err := oldShare.Check(second)
	wantRefusal(t, err, "does not match the commitments")
	p := w.plan(Request{Kind: Restore, Token: "spare"})
	_, err = p.Plan.Approve(ann, w.share("ann", first), w.clock)
	wantRefusal(t, err, "from before a reshare")
	_, err = p.Plan.ApproveWithPaper(oldShare, w.clock)
	wantRefusal(t, err, "a reshare has replaced it")
	_, err = p.Plan.Approve(ann, w.share("ben", second), w.clock)
	wantRefusal(t, err, "this is the share of ben")

	opts := RunOptions{Module: w.Module, Operator: must(w.key(trialOperator)), Approvals: w.answers(p, "ann", "ben"), Backup: w.path(first, backupFile)}
	_, err = w.Archive.Run(opts)
	wantRefusal(t, err, "not the current backup")

	// The backup may be kept away from the archive.
	opts.Backup = filepath.Join(t.TempDir(), "backup")
	check(os.Rename(w.path(second, backupFile), opts.Backup))
	if _, err := w.run(); err == nil || !strings.Contains(err.Error(), "does not hold the current backup.json") {
		t.Errorf("got %v", err)
	}
	if must(w.Archive.Run(opts)).Transcript == nil {
		t.Error("the restore did not finish")
	}
}

func TestATokenInUseIsNeverInitialised(t *testing.T) {
	w := newWorld(t)
	theirs := w.hsm.Token("root-1")
	store := theirs.Store()
	public := must(store.Generate(t.Context(), "their-key")).Public()
	check(store.Close())

	_, err := w.Hold(rootRequest())
	wantRefusal(t, err, `token "root-1"`)
	must(w.Archive.Cancel(false))

	r := rootRequest()
	r.Token = "another"
	p := w.plan(r)
	p = must(w.run(w.answers(p, "ann", "ben")...))
	var serial string
	check(keystore.WithModule(w.Module, func(lib *pkcs11.Ctx) error {
		serial = must(keystore.FindToken(lib, "root-1", "")).SerialNumber
		return nil
	}))
	_, err = w.Archive.Run(RunOptions{Module: w.Module, Operator: must(w.key(trialOperator)), Approvals: w.answers(p, "ann", "ben", "cy"), Serial: serial})
	wantRefusal(t, err, "may hold keys")
	must(w.run())

	if _, err := theirs.Store().Signer(t.Context(), "their-key", public); err != nil {
		t.Error(err)
	}
}
