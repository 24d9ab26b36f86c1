package scitt_test

import (
	"bytes"
	"cmp"
	"context"
	"crypto"
	"crypto/ed25519"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fxamacker/cbor/v2"

	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/internal/scitt"
	"github.com/warrant-ca/wcad/internal/scitt/scitttest"
)

func TestClientsRegisterAtOnceOverHTTP(t *testing.T) {
	log := scitttest.NewLog(t)
	url := scitttest.Serve(t, log, scitt.Issuer{Name: issuerName, Key: issuerKey().Public()})
	client := Must(scitt.NewClient(url+"/", scitt.ClientOptions{}))
	var wg sync.WaitGroup
	for i := range 16 {
		wg.Go(func() {
			if _, err := client.Register(t.Context(), statement(fmt.Sprint(i/2))); err != nil {
				t.Error(err)
			}
		})
	}
	wg.Wait()
	if proof := Must(client.Resolve(t.Context(), statement("3"))); proof.Size != 8 {
		t.Errorf("8 statements, each sent twice, made %d leaves", proof.Size)
	}
	_, err := client.Resolve(t.Context(), statement("never sent"))
	if problem, ok := errors.AsType[*scitt.Problem](err); !ok || problem.Status != http.StatusNotFound {
		t.Errorf("got %v", err)
	}
	_, err = Must(scitt.NewClient(url, scitt.ClientOptions{LogKeys: []crypto.PublicKey{NewKey().Public()}})).Register(t.Context(), statement("3"))
	wantReason(t, err, scitt.BadReceipt)
}

// A reply is one answer of a scripted service.
type reply struct {
	status               int
	location, retryAfter string
	body                 []byte
}

// A script stands in for other people's services, with no network. It gives its
// replies in turn, the last for ever, and notes when each request came.
type script struct {
	replies []reply
	start   time.Time
	seen    []string
}

func (s *script) RoundTrip(r *http.Request) (*http.Response, error) {
	next := s.replies[min(len(s.seen), len(s.replies)-1)]
	s.seen = append(s.seen, fmt.Sprint(time.Since(s.start), " ", r.Method, " ", r.URL.Path))
	return &http.Response{
		StatusCode: next.status,
		Header:     http.Header{"Location": {next.location}, "Retry-After": {next.retryAfter}},
		Body:       io.NopCloser(bytes.NewReader(next.body)),
	}, nil
}

func TestClientFollowsEachWayOfSayingNotYet(t *testing.T) {
	s, log := statement("head"), scitttest.NewLog(t)
	done := reply{status: 200, body: receiptFor(log, s).Bytes()}
	for name, c := range map[string]struct {
		replies []reply
		seen    string
		failure string
	}{
		"303 then 302": {
			replies: []reply{{status: 303, location: "/ops/1"}, {status: 302, location: "https://LOG.example:443/entries/1", retryAfter: "3"}, done},
			seen:    "0s POST /entries, 250ms GET /ops/1, 3.25s GET /entries/1",
		},
		"202 then 204": {
			replies: []reply{{status: 202, location: "entries/1", retryAfter: "Sat, 01 Jan 2000 00:00:02 GMT"}, {status: 204, retryAfter: "soon"}, done},
			seen:    "0s POST /entries, 2s GET /entries/1, 2.5s GET /entries/1",
		},
		"busy": {
			replies: []reply{{status: 503, retryAfter: "5"}, {status: 429, retryAfter: "0"}, done},
			seen:    "0s POST /entries, 5s POST /entries, 5.5s POST /entries",
		},
		"pending for ever": {
			replies: []reply{{status: 303, location: "/1", retryAfter: "12"}},
			seen:    "0s POST /entries, 12s GET /1, 24s GET /1", failure: "still pending at https://log.example/1",
		},
		"back in an age":  {replies: []reply{{status: 503, retryAfter: "99999999999999999999"}}, failure: "503 Service Unavailable"},
		"nowhere to poll": {replies: []reply{{status: 202}}, failure: "no Location"},
		"other host":      {replies: []reply{{status: 303, location: "//other.example/1"}}, failure: "not following"},
		"other port":      {replies: []reply{{status: 303, location: "https://log.example:8443/1"}}, failure: "not following"},
		"plain HTTP":      {replies: []reply{{status: 202, location: "http://log.example:443/1"}}, failure: "not following"},
		"user in the URL": {replies: []reply{{status: 202, location: "https://me@log.example/1"}}, failure: "not following"},
		"moved":           {replies: []reply{{status: 307, location: "https://other.example/entries"}}, failure: "307"},
		"huge answer":     {replies: []reply{{status: 201, body: make([]byte, 1<<20)}}, failure: "larger than the limit"},
		"no receipt":      {replies: []reply{{status: 201, body: []byte("<html>")}}, failure: "not a COSE_Sign1"},
		"other's receipt": {replies: []reply{{status: 201, body: receiptFor(log, statement("other")).Bytes()}}, failure: "does not verify"},
		"refused":         {replies: []reply{{status: 400, body: Must(cbor.Marshal(header{-1: "Rejected", -2: "not\nlisted"}))}}, failure: "400 Rejected: not listed"},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				service := &script{replies: c.replies, start: time.Now()}
				client := Must(scitt.NewClient("https://log.example", scitt.ClientOptions{Transport: service, LogKeys: []crypto.PublicKey{log.Signer.Public()}}))
				_, err := client.Register(t.Context(), s)
				if (err == nil) != (c.failure == "") || err != nil && !strings.Contains(err.Error(), c.failure) {
					t.Errorf("got %v, want %q", err, c.failure)
				}
				if got, want := strings.Join(service.seen, ", "), cmp.Or(c.seen, "0s POST /entries"); got != want {
					t.Errorf("requests: %s\nwant:     %s", got, want)
				}
			})
		})
	}
}

func TestPollingEndsWithTheContextOrTheAttempts(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		service := &script{replies: []reply{{status: 303, location: "/1"}}}
		client := Must(scitt.NewClient("https://log.example", scitt.ClientOptions{Transport: service, Patience: 24 * time.Hour}))
		if _, err := client.Register(t.Context(), statement("head")); !errors.Is(err, scitt.ErrPending) || len(service.seen) != 100 {
			t.Errorf("got %v after %d requests", err, len(service.seen))
		}
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if _, err := client.Register(ctx, statement("head")); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("got %v", err)
		}
	})
}

func TestKeysOfUnknownKindsArePassedOver(t *testing.T) {
	want := issuerKey().Public().(ed25519.PublicKey)
	unusable := []header{{1: 3, -1: []byte("RSA")}, {1: 2, -1: "P-256"}, {1: 2, -1: 1, -2: make([]byte, 32), -3: make([]byte, 32)}, {1: 1, -1: 6, -2: []byte{1}}}
	keys := func(set []header) ([]crypto.PublicKey, error) {
		service := &script{replies: []reply{{status: 200, body: Must(cbor.Marshal(set))}}}
		return Must(scitt.NewClient("https://log.example", scitt.ClientOptions{Transport: service})).Keys(t.Context())
	}
	if got := Must(keys(slices.Concat(unusable, []header{{1: 1, -1: 6, -2: []byte(want)}}))); len(got) != 1 || !want.Equal(got[0]) {
		t.Errorf("got %v", got)
	}
	if got, err := keys(unusable); err == nil {
		t.Errorf("got %v", got)
	}
}

func TestPackageNeedsNoCgoKeystoreOrDatabase(t *testing.T) {
	list := exec.Command("go", "list", "-deps", ".")
	list.Env = append(os.Environ(), "CGO_ENABLED=0")
	if found := regexp.MustCompile(`.*(keystore|pkcs11|vault|sql|pgx).*`).FindAll(Must(list.Output()), -1); found != nil {
		t.Errorf("the package imports %s", found)
	}
}
