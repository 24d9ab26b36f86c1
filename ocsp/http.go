package ocsp

import (
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"
)

const requestType = "application/ocsp-request"

// Header values that every answer shares. net/http only reads them.
var (
	responseType = []string{"application/ocsp-response"}
	noStore      = []string{"no-store"}
)

// cacheHeaders are those of RFC 5019 section 6.2, formatted once.
type cacheHeaders struct{ control, etag, lastModified, expires [1]string }

func newCacheHeaders(der []byte, thisUpdate, nextUpdate time.Time, maxAge time.Duration) *cacheHeaders {
	sum := sha256.Sum256(der)
	return &cacheHeaders{
		control:      [1]string{fmt.Sprintf("max-age=%d, public, no-transform, must-revalidate", maxAge/time.Second)},
		etag:         [1]string{fmt.Sprintf(`"%x"`, sum[:12])},
		lastModified: [1]string{thisUpdate.UTC().Format(http.TimeFormat)},
		expires:      [1]string{nextUpdate.UTC().Format(http.TimeFormat)},
	}
}

// ServeHTTP answers a POST, or a GET whose path is "/ocsp/" and then base64
// (RFC 6960 appendix A). Do not put an http.ServeMux in front of it: base64
// may hold "//", which that redirects.
func (r *Responder) ServeHTTP(w http.ResponseWriter, hr *http.Request) {
	var der []byte
	switch hr.Method {
	case http.MethodGet, http.MethodHead:
		der = decodePath(hr.URL.Path)
	case http.MethodPost:
		der = readBody(hr)
	default:
		w.Header().Set("Allow", "GET, HEAD, POST")
		w.WriteHeader(http.StatusMethodNotAllowed)
		return
	}
	header := w.Header()
	header["Content-Type"], header["Cache-Control"] = responseType, noStore

	var a *answer
	err := error(malformedRequest)
	if req, ok := parseRequest(der); ok {
		a, err = r.answer(hr.Context(), req)
	}
	if err != nil {
		r.refuse(w, err)
		return
	}
	// HTTP caches keep only what was asked for with GET.
	if h := a.headers; h != nil && hr.Method != http.MethodPost {
		header["Cache-Control"], header["Etag"] = h.control[:], h.etag[:]
		header["Last-Modified"], header["Expires"] = h.lastModified[:], h.expires[:]
		if hr.Header.Get("If-None-Match") == h.etag[0] {
			w.WriteHeader(http.StatusNotModified)
			return
		}
	}
	_, _ = w.Write(a.der) // the client has gone
}

// readBody ignores errors: what is cut short does not parse.
func readBody(hr *http.Request) []byte {
	if hr.ContentLength < 0 || hr.ContentLength > maxRequestSize {
		der, _ := io.ReadAll(io.LimitReader(hr.Body, maxRequestSize+1))
		return der
	}
	der := make([]byte, hr.ContentLength)
	n, _ := io.ReadFull(hr.Body, der)
	return der[:n]
}

// refuse answers 200 for the client's faults, since OpenSSL reads no other
// body, and 503 for ours, so that a load balancer turns to another replica.
func (r *Responder) refuse(w http.ResponseWriter, err error) {
	status, ok := errors.AsType[refusal](err)
	if !ok {
		status = tryLater
		r.complaints.Do(func() { r.config.Logger.Error("OCSP cannot answer", "error", err) })
	}
	if status == tryLater {
		w.Header().Set("Retry-After", "1")
		w.WriteHeader(http.StatusServiceUnavailable)
	}
	_, _ = w.Write(status.marshal()) // the client has gone
}

// base64Spellings undoes what clients and proxies do to base64 in a path.
var base64Spellings = strings.NewReplacer(" ", "+", "-", "+", "_", "/")

// decodePath returns nil if the path holds no request.
func decodePath(path string) []byte {
	// A request's base64 starts with "M", so slashes before it are not part of it.
	text := strings.TrimRight(strings.TrimLeft(strings.TrimPrefix(path, "/ocsp"), "/"), "=")
	if len(text) > base64.StdEncoding.EncodedLen(maxRequestSize) {
		return nil
	}
	der, err := base64.RawStdEncoding.DecodeString(base64Spellings.Replace(text))
	if err != nil {
		return nil
	}
	return der
}
