package scitt_test

import (
	"bytes"
	"context"
	"crypto"
	"crypto/ecdsa"
	"encoding/base64"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"reflect"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/fxamacker/cbor/v2"

	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/internal/scitt"
	"github.com/warrant-ca/wcad/internal/scitt/scitttest"
)

// wantProblem checks an error's form, and returns its detail.
func wantProblem(t *testing.T, got *httptest.ResponseRecorder, status int, title string) string {
	t.Helper()
	var problem map[int]string
	err := cbor.Unmarshal(got.Body.Bytes(), &problem)
	if err != nil || got.Code != status || problem[-1] != title || got.Header().Get("Content-Type") != "application/concise-problem-details+cbor" {
		t.Fatalf("got %d %v %v (%v), want %d %s", got.Code, got.Header(), problem, err, status, title)
	}
	return problem[-2]
}

func TestRegistrationGivesAReceiptThatCanBeFetchedAgain(t *testing.T) {
	log, s, now := scitttest.NewLog(t), statement("head"), time.Date(2030, 1, 2, 3, 4, 5, 0, time.UTC)
	handler := Must(scitt.NewHandler(log, scitt.ServiceOptions{
		Issuers: []scitt.Issuer{{Name: issuerName, Key: edKey(2).Public()}, {Name: issuerName, Key: issuerKey().Public()}},
		Name:    "https://ca.example", Now: func() time.Time { return now },
	}))
	created := post(handler, s.Bytes())
	location := created.Header().Get("Location")
	if created.Code != http.StatusCreated || created.Header().Get("Content-Type") != "application/cose" || location != fmt.Sprintf("/entries/%x", s.Hash()) {
		t.Fatalf("got %d %v", created.Code, created.Header())
	}
	var protected header
	Check(t, cbor.Unmarshal(split(created.Body.Bytes()).Protected, &protected))
	want := header{
		1: int64(-7), 395: uint64(1), 4: thumbprint(log.Signer.Public().(*ecdsa.PublicKey)),
		15: map[any]any{uint64(1): "https://ca.example", uint64(2): "inclusion", uint64(6): uint64(now.Unix())},
	}
	if !reflect.DeepEqual(protected, want) {
		t.Errorf("the protected header is %v, want %v", protected, want)
	}

	post(handler, statement("next").Bytes())
	post(handler, Must(s.Attach(Must(scitt.ParseReceipt(created.Body.Bytes())))).Bytes()) // the same entry
	fetched := call(handler, http.MethodGet, location, "", nil)
	proof := Must(Must(scitt.ParseReceipt(fetched.Body.Bytes())).Verify(s, log.Signer.Public()))
	if fetched.Code != http.StatusOK || proof.Index != 0 || proof.Size != 2 || !proof.IssuedAt.Equal(now) {
		t.Errorf("got %d %+v", fetched.Code, proof)
	}
}

func TestKeysAreServedAsCOSEKeys(t *testing.T) {
	log := scitttest.NewLog(t)
	key := log.Signer.Public().(*ecdsa.PublicKey)
	point := Must(key.Bytes())
	want := header{1: uint64(2), 2: thumbprint(key), 3: int64(-7), -1: uint64(1), -2: point[1:33], -3: point[33:]}
	mux := http.NewServeMux()
	for _, pattern := range scitt.Patterns() {
		mux.Handle(pattern, newHandler(log))
	}
	var set []header
	var one header
	got := call(mux, http.MethodGet, "/.well-known/scitt-keys", "", nil)
	Check(t, cbor.Unmarshal(got.Body.Bytes(), &set))
	Check(t, cbor.Unmarshal(call(mux, http.MethodGet, "/.well-known/scitt-keys/"+base64.RawURLEncoding.EncodeToString(thumbprint(key)), "", nil).Body.Bytes(), &one))
	if !reflect.DeepEqual(set, []header{want}) || !reflect.DeepEqual(one, want) || got.Header().Get("Content-Type") != "application/cbor" {
		t.Errorf("got %v and %v as %v, want %v", set, one, got.Header(), want)
	}
}

func TestOnlyAListedIssuerUnderItsOwnKeyIsRegistered(t *testing.T) {
	ours, theirs := issuerKey().Public(), edKey(2).Public()
	for name, issuers := range map[string][]scitt.Issuer{
		"nobody listed":        nil,
		"key under other name": {{Name: "https://other.example", Key: ours}},
		"name with other key":  {{Name: issuerName, Key: theirs}},
		"keys crossed":         {{Name: issuerName, Key: theirs}, {Name: "https://other.example", Key: ours}},
		"name in other case":   {{Name: strings.ToUpper(issuerName), Key: ours}},
	} {
		t.Run(name, func(t *testing.T) {
			log := scitttest.NewLog(t)
			handler := Must(scitt.NewHandler(log, scitt.ServiceOptions{Issuers: issuers}))
			wantProblem(t, post(handler, statement("head").Bytes()), 400, "Rejected")
			wantProblem(t, post(handler, handMade(func(h header) { h[33] = certificate(issuerKey()).Raw }).bytes()), 400, "Rejected")
			if log.Size() != 0 {
				t.Error("the log grew")
			}
		})
	}
	for _, issuer := range []scitt.Issuer{{Key: ours}, {Name: issuerName}, {Name: issuerName, Key: issuerKey()}} {
		if _, err := scitt.NewHandler(scitttest.NewLog(t), scitt.ServiceOptions{Issuers: []scitt.Issuer{issuer}}); err == nil {
			t.Errorf("accepted the issuer %q with a %T", issuer.Name, issuer.Key)
		}
	}
}

func TestBadRequestsGetAProblemAndLogNothing(t *testing.T) {
	log := scitttest.NewLog(t)
	handler := newHandler(log)
	detached := handMade(func(header) {})
	detached.Payload = nil
	get := func(path string) *httptest.ResponseRecorder { return call(handler, http.MethodGet, path, "", nil) }

	wantProblem(t, post(handler, []byte("{}")), 400, "Malformed request")
	wantProblem(t, post(handler, handMade(func(h header) { h[15] = header{1: issuerName} }).bytes()), 400, "Malformed request")
	wantProblem(t, post(handler, handMade(func(h header) { h[1] = -37 }).bytes()), 400, "Bad Signature Algorithm")
	wantProblem(t, post(handler, detached.bytes()), 400, "Payload Missing")
	wantProblem(t, post(handler, make([]byte, scitt.MaxStatementSize+1)), 413, "Content Too Large")
	wantProblem(t, call(handler, http.MethodPost, "/entries", "application/json", statement("head").Bytes()), 415, "Unsupported Media Type")
	wantProblem(t, get("/entries"), 405, "Method Not Allowed")
	wantProblem(t, get("/entries/abc"), 400, "Invalid locator")
	wantProblem(t, get("/entries/"+strings.Repeat("00", 32)), 404, "Not Found")
	wantProblem(t, get("/entries/a/b"), 404, "Not Found")
	wantProblem(t, get("/.well-known/scitt-keys/abc"), 404, "No such key")
	if log.Size() != 0 {
		t.Error("the log grew")
	}
}

// A faultyLog fails at one step.
type faultyLog struct {
	*scitttest.Log
	fault string
}

var errInternal = errors.New("internal detail")

func (l *faultyLog) Register(ctx context.Context, hash [32]byte) error {
	switch l.fault {
	case "write lost":
		return errInternal
	case "write lost but reported kept":
		return nil
	case "write kept but reported failed":
		return errors.Join(l.Log.Register(ctx, hash), errInternal)
	}
	return l.Log.Register(ctx, hash)
}

func (l *faultyLog) Prove(ctx context.Context, hash [32]byte) (scitt.Inclusion, error) {
	inclusion, err := l.Log.Prove(ctx, hash)
	switch l.fault {
	case "no proof":
		err = errInternal
	case "wrong root":
		inclusion.Root[0]++
	}
	return inclusion, err
}

func (l *faultyLog) Key(context.Context) (crypto.Signer, error) {
	if l.fault == "no key" {
		return nil, errInternal
	}
	return &remoteKey{Signer: l.Signer, faulty: l.fault == "wrong signature"}, nil
}

func TestLogFailureIsLoggedHiddenAndSurvived(t *testing.T) {
	for _, fault := range []string{
		"no key", "write lost", "write lost but reported kept", "write kept but reported failed", "no proof", "wrong root", "wrong signature",
	} {
		t.Run(fault, func(t *testing.T) {
			var logged bytes.Buffer
			log, s := &faultyLog{scitttest.NewLog(t), fault}, statement("head")
			handler := Must(scitt.NewHandler(log, scitt.ServiceOptions{
				Issuers: []scitt.Issuer{{Name: issuerName, Key: issuerKey().Public()}}, Logger: slog.New(slog.NewTextHandler(&logged, nil)),
			}))
			got := post(handler, s.Bytes())
			if detail := wantProblem(t, got, 503, "Service Unavailable"); detail != "" || got.Header().Get("Retry-After") == "" {
				t.Errorf("the detail is %q, and the headers %v", detail, got.Header())
			}
			if !strings.Contains(logged.String(), "level=ERROR") {
				t.Errorf("the operator saw %q", &logged)
			}
			log.fault = ""
			proof := Must(Must(scitt.ParseReceipt(post(handler, s.Bytes()).Body.Bytes())).Verify(s, log.Signer.Public()))
			if proof.Size != 1 {
				t.Errorf("after a retry the log has %d leaves", proof.Size)
			}
		})
	}
}

func TestFetchingReceiptsCostsOneSignatureForEachRootAndKey(t *testing.T) {
	s := statement("head")
	log := logWith(t, s, 5, 2)
	handler := newHandler(log)
	for range 2 {
		key := &remoteKey{Signer: NewKey()}
		log.Signer = key
		var wg sync.WaitGroup
		for range 20 {
			wg.Go(func() {
				got := call(handler, http.MethodGet, fmt.Sprintf("/entries/%x", s.Hash()), "", nil)
				if _, err := Must(scitt.ParseReceipt(got.Body.Bytes())).Verify(s, key.Public()); err != nil {
					t.Error(err)
				}
			})
		}
		wg.Wait()
		if key.calls != 1 {
			t.Errorf("20 receipts took %d signatures", key.calls)
		}
	}
}
