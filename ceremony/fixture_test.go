package ceremony

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/warrant-ca/wcad/internal/pki"
	softhsmtest "github.com/warrant-ca/wcad/softhsm-test"
)

// A world is an archive, its people and their SoftHSM2 tokens, under a clock
// that moves only when a test moves it.
type world struct {
	Trial
	t     *testing.T
	hsm   *softhsmtest.HSM
	clock time.Time
}

func newWorld(t *testing.T) *world {
	w := &world{t: t, hsm: softhsmtest.New(t), clock: time.Date(2030, 1, 2, 3, 4, 5, 0, time.UTC)}
	dir := t.TempDir()
	w.Trial = Trial{Archive{Dir: filepath.Join(dir, "ceremonies"), Now: func() time.Time { return w.clock }, verified: new(verifier)}, filepath.Join(dir, "people"), w.hsm.Module}
	return w
}

// firstRoot is a world as rootRequest leaves it. Tests share it to save time.
var firstRoot struct {
	files, tokens map[string]string
	transcript    *Transcript
}

// holdRoot is hold(rootRequest()), by a copy if an earlier test has held it.
func (w *world) holdRoot() *Transcript {
	w.t.Helper()
	dir := filepath.Dir(w.People)
	if firstRoot.transcript == nil {
		firstRoot.transcript = w.hold(rootRequest())
		firstRoot.files, firstRoot.tokens = snapshot(dir), snapshot(w.hsm.Tokens)
		return firstRoot.transcript
	}
	for dir, files := range map[string]map[string]string{dir: firstRoot.files, w.hsm.Tokens: firstRoot.tokens} {
		for name, content := range files {
			path := filepath.Join(dir, name)
			check(os.MkdirAll(filepath.Dir(path), 0o700))
			check(os.WriteFile(path, []byte(content), 0o600))
		}
	}
	w.clock = firstRoot.transcript.Time
	w.Archive.verified = &verifier{firstRoot.transcript.Bytes(), firstRoot.transcript}
	return firstRoot.transcript
}

func people(names ...string) []Custodian {
	var custodians []Custodian
	for _, name := range names {
		custodians = append(custodians, Custodian{Name: name})
	}
	return custodians
}

func rootRequest() Request {
	return Request{
		Kind: Root, Name: "root-1", Organization: "Example Trust", Basis: "Its charter", PublicURL: "http://ca.example.org",
		Custodians: people("ann", "ben", "cy"), Threshold: 2,
	}
}

func newCSR(name string) []byte {
	return must(pki.NewCSR(must(ecdsa.GenerateKey(elliptic.P256(), nil)), name))
}

func domainRequest(name string) Request {
	return Request{Kind: Domain, CSR: newCSR("urn:wca:authority:" + name), Scope: []string{"Genomics", "urn:wca:domain:pharmacology"}}
}

// hold takes a ceremony to its end, an hour after the last.
func (w *world) hold(r Request) *Transcript {
	w.t.Helper()
	w.clock = w.clock.Add(time.Hour)
	transcript, err := w.Hold(r)
	if err != nil {
		w.t.Fatalf("%s: %v", r.Kind, err)
	}
	return transcript
}

// plan opens a ceremony and goes no further.
func (w *world) plan(r Request) *Progress {
	w.t.Helper()
	p, err := w.open(r, must(w.key(trialOperator)))
	if err != nil {
		w.t.Fatalf("%s: %v", r.Kind, err)
	}
	return p
}

// answers returns the files with which those custodians approve or confirm.
func (w *world) answers(p *Progress, names ...string) (paths []string) {
	for _, name := range names {
		paths = append(paths, must(w.answer(name, p)))
	}
	return paths
}

func (w *world) run(files ...string) (*Progress, error) {
	return w.Archive.Run(RunOptions{Module: w.Module, Operator: must(w.key(trialOperator)), Approvals: files})
}

func (w *world) path(t *Transcript, name string) string {
	return filepath.Join(w.Archive.Dir, t.Name(), name)
}

// share returns the file of the share that a ceremony dealt to a custodian.
func (w *world) share(name string, dealtBy *Transcript) string {
	return must(filepath.Glob(filepath.Join(w.People, name, "*-"+dealtBy.Name()+"-*.share")))[0]
}

// destroyTokens deletes every token.
func (w *world) destroyTokens() {
	check(os.RemoveAll(w.hsm.Tokens))
	check(os.Mkdir(w.hsm.Tokens, 0o700))
}

func wantRefusal(t *testing.T, err error, words string) {
	t.Helper()
	if !errors.Is(err, ErrRefused) || !strings.Contains(err.Error(), words) {
		t.Errorf("got %v, want a refusal that says %q", err, words)
	}
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}
