package scitt

import (
	"cmp"
	"context"
	"crypto"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"mime"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/fxamacker/cbor/v2"
)

// ErrNotLogged reports that a Log has no such leaf.
var ErrNotLogged = errors.New("not in the log")

// A Log is the Merkle tree behind a service. It is safe for concurrent use. Its
// other leaves must not be 32 bytes long, or they could pass for statements.
type Log interface {
	// Register durably adds a leaf whose data is hash (SHA-256 of the statement
	// with its unprotected map emptied), unless it is there already.
	Register(ctx context.Context, hash [32]byte) error
	// Prove returns the leaf's inclusion proof in the current tree, or ErrNotLogged.
	Prove(ctx context.Context, hash [32]byte) (Inclusion, error)
	// Key returns the log's P-256 key, which signs receipts; an error means 503.
	Key(ctx context.Context) (crypto.Signer, error)
}

// ServiceOptions set up a service. With the zero value it registers nothing.
type ServiceOptions struct {
	// Issuers are those whose statements are registered.
	Issuers []Issuer
	// Identify, if set, admits other issuers: it returns the name that a statement's
	// x5chain vouches for. Its refusals wrap a Reason.
	Identify func(context.Context, []*x509.Certificate) (string, error)
	// Name, such as the service's URL, is the iss of its receipts. The default
	// is the thumbprint URI of the log's key.
	Name string
	// Logger hears of registrations and of the Log's failures. The default discards.
	Logger *slog.Logger
	// Now dates receipts. The default is time.Now.
	Now func() time.Time
}

// Patterns returns the http.ServeMux patterns to route to NewHandler's handler.
func Patterns() []string { return []string{keysPath, keysPath + "/", entriesPath, entriesPath + "/"} }

// NewHandler returns a SCRAPI service over log. The http.Server that runs it
// must bound its connections and the time to read a request.
func NewHandler(log Log, opts ServiceOptions) (http.Handler, error) {
	policy, err := newPolicy(opts.Issuers)
	if err != nil {
		return nil, err
	}
	opts.Logger = cmp.Or(opts.Logger, slog.New(slog.DiscardHandler))
	if opts.Now == nil {
		opts.Now = time.Now
	}
	s := &service{log: log, policy: policy, opts: opts, signing: make(chan struct{}, 1)}
	mux := http.NewServeMux()
	mux.Handle(keysPath, s.endpoint(http.MethodGet, s.keySet))
	mux.Handle(keysPath+"/{kid}", s.endpoint(http.MethodGet, s.oneKey))
	mux.Handle(entriesPath, s.endpoint(http.MethodPost, s.register))
	mux.Handle(entriesPath+"/{id}", s.endpoint(http.MethodGet, s.entry))
	mux.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		s.fail(w, r, &Problem{http.StatusNotFound, "Not Found", "there is no such resource"})
	})
	return mux, nil
}

type service struct {
	log    Log
	policy policy
	opts   ServiceOptions

	signing chan struct{} // held while a root is signed
	latest  atomic.Pointer[signedRoot]
}

// A handler either writes an answer or returns an error. A *Problem is the
// client's fault; any other error is the service's, and is not shown.
type handler func(http.ResponseWriter, *http.Request) error

func (s *service) endpoint(method string, handle handler) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if r.Method != method && (r.Method != http.MethodHead || method != http.MethodGet) {
			w.Header().Set("Allow", strings.Replace(method, "GET", "GET, HEAD", 1))
			s.fail(w, r, &Problem{http.StatusMethodNotAllowed, "Method Not Allowed", "use " + method})
		} else if err := handle(w, r); err != nil {
			s.fail(w, r, err)
		}
	}
}

func (s *service) fail(w http.ResponseWriter, r *http.Request, err error) {
	problem, ok := err.(*Problem) //nolint:errorlint // a Problem within the Log's error is not for the client
	if !ok {
		if r.Context().Err() == nil || !errors.Is(err, context.Canceled) {
			s.opts.Logger.ErrorContext(r.Context(), "SCITT request failed", "route", r.Pattern, "error", err)
		}
		w.Header().Set("Retry-After", "5")
		problem = &Problem{Status: http.StatusServiceUnavailable, Title: "Service Unavailable"}
	}
	body, _ := cbor.Marshal(problem) // cannot fail: two strings
	respond(w, problem.Status, mediaProblem, "no-store", body)
}

func respond(w http.ResponseWriter, status int, mediaType, cacheControl string, body []byte) {
	w.Header().Set("Content-Type", mediaType)
	w.Header().Set("Cache-Control", cacheControl)
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	_, _ = w.Write(body) // a client that has gone cannot be told
}

func (s *service) publicKey(ctx context.Context) (coseKey, error) {
	key, err := s.log.Key(ctx)
	if err != nil {
		return coseKey{}, err
	}
	return newCOSEKey(key.Public())
}

func (s *service) keySet(w http.ResponseWriter, r *http.Request) error {
	key, err := s.publicKey(r.Context())
	if err != nil {
		return err
	}
	return respondKeys(w, []coseKey{key})
}

func (s *service) oneKey(w http.ResponseWriter, r *http.Request) error {
	key, err := s.publicKey(r.Context())
	if err != nil {
		return err
	}
	if r.PathValue("kid") != key.name() {
		return &Problem{http.StatusNotFound, "No such key", "no key has that kid, in base64url without padding"}
	}
	return respondKeys(w, key)
}

func respondKeys[T coseKey | []coseKey](w http.ResponseWriter, keys T) error {
	body, err := cbor.Marshal(keys)
	if err == nil {
		respond(w, http.StatusOK, mediaCBOR, "public, max-age=60", body)
	}
	return err
}

func (s *service) register(w http.ResponseWriter, r *http.Request) error {
	if mediaType, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type")); mediaType != mediaCOSE && mediaType != mediaStatement {
		return &Problem{http.StatusUnsupportedMediaType, "Unsupported Media Type", "send the statement as " + mediaCOSE}
	}
	body, err := io.ReadAll(io.LimitReader(r.Body, MaxStatementSize+1))
	if err != nil {
		return refusalProblem(Malformed.because("the request's body could not be read"))
	}
	statement, err := ParseStatement(body)
	if err == nil {
		err = s.admit(r.Context(), statement)
	}
	if _, verdict := errors.AsType[Reason](err); verdict {
		return refusalProblem(err)
	} else if err != nil {
		return err
	}

	// Ask for the key first: a log that may not sign should not grow.
	key, err := s.log.Key(r.Context())
	if err != nil {
		return err
	}
	hash := statement.Hash()
	if err := s.log.Register(r.Context(), hash); err != nil {
		return fmt.Errorf("registering %x: %w", hash, err)
	}
	s.opts.Logger.InfoContext(r.Context(), "SCITT statement registered", "entry", hex.EncodeToString(hash[:]), "issuer", statement.Claims().Issuer)
	return s.respondReceipt(w, r, http.StatusCreated, key, hash)
}

func (s *service) entry(w http.ResponseWriter, r *http.Request) error {
	hash, err := hex.DecodeString(r.PathValue("id"))
	if err != nil || len(hash) != 32 {
		return &Problem{http.StatusBadRequest, "Invalid locator", "an entry's id is 64 hexadecimal digits"}
	}
	key, err := s.log.Key(r.Context())
	if err != nil {
		return err
	}
	err = s.respondReceipt(w, r, http.StatusOK, key, [32]byte(hash))
	if errors.Is(err, ErrNotLogged) {
		return &Problem{http.StatusNotFound, "Not Found", fmt.Sprintf("the log has no entry %x", hash)}
	}
	return err
}

func (s *service) respondReceipt(w http.ResponseWriter, r *http.Request, status int, key crypto.Signer, hash [32]byte) error {
	inclusion, err := s.log.Prove(r.Context(), hash)
	if err != nil {
		return fmt.Errorf("proving %x: %w", hash, err)
	}
	receipt, err := s.receipt(r.Context(), key, hash, inclusion)
	if err != nil {
		return err
	}
	w.Header().Set("Location", fmt.Sprintf("%s/%x", entriesPath, hash))
	respond(w, status, mediaCOSE, "no-cache", receipt.Bytes())
	return nil
}

// receipt signs one root at a time, and the current root only once. Anyone may
// ask for receipts, and must not be able to keep the CA's HSM busy that way.
func (s *service) receipt(ctx context.Context, key crypto.Signer, hash [32]byte, inclusion Inclusion) (*Receipt, error) {
	serves := func(signed *signedRoot) bool {
		return signed != nil && signed.root == inclusion.Root && sameKey(signed.key, key.Public())
	}
	if signed := s.latest.Load(); serves(signed) {
		return signed.receipt(hash, inclusion)
	}
	select {
	case s.signing <- struct{}{}:
		defer func() { <-s.signing }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if signed := s.latest.Load(); serves(signed) {
		return signed.receipt(hash, inclusion)
	}
	signed, err := signRoot(key, s.opts.Name, inclusion.Root, s.opts.Now())
	if err != nil {
		return nil, err
	}
	receipt, err := signed.receipt(hash, inclusion)
	if err == nil {
		s.latest.Store(signed)
	}
	return receipt, err
}
