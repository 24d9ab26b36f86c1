package server

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"mime"
	"net/http"

	"github.com/warrant-ca/wcad/ca"
	"github.com/warrant-ca/wcad/internal/api"
	"github.com/warrant-ca/wcad/internal/keystore"
	"github.com/warrant-ca/wcad/internal/strictjson"
)

const (
	maxBody       = 128 << 10
	maxImportBody = 16 << 20 // a transcript holds every certificate that its root has signed
)

// The reasons of a 503, beside a full queue.
const (
	reasonUnavailable  = "unavailable"
	reasonKeystoreAway = "keystore_unavailable"
)

// A handler answers, or returns an error that becomes a Problem.
type handler func(http.ResponseWriter, *http.Request) error

// handle adds a route that counts its answers.
func (s *server) handle(mux *http.ServeMux, pattern string, h handler) {
	mux.Handle(pattern, s.metrics.counted(pattern, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-store")
		if err := h(w, r); err != nil {
			s.fail(w, r, err)
		}
	})))
}

func (s *server) fail(w http.ResponseWriter, r *http.Request, err error) {
	problem := s.explain(r, err)
	problem.Send(w)
}

// explain is problemFor, and also counts and logs the CA's own failures.
func (s *server) explain(r *http.Request, err error) api.Problem {
	problem := problemFor(err)
	if problem.Status == http.StatusServiceUnavailable && r.Context().Err() == nil {
		s.metrics.failures.WithLabelValues(problem.Reason).Inc()
		if problem.Reason != string(ca.QueueFull) {
			s.complaints.Do(func() { s.log.Error("a request failed", "route", r.Pattern, "error", err) })
		}
	}
	return problem
}

// problemFor shows a client the CA's refusals. The causes of failures go to the log alone.
func problemFor(err error) api.Problem {
	if problem, ok := errors.AsType[*api.Problem](err); ok {
		return *problem
	}
	if refusal, ok := errors.AsType[*ca.Refusal](err); ok {
		problem := api.Problem{Status: http.StatusConflict, Reason: string(refusal.Code), Detail: refusal.Detail}
		switch refusal.Code {
		case ca.Invalid:
			problem.Status = http.StatusBadRequest
		case ca.NotFound:
			problem.Status = http.StatusNotFound
		case ca.QueueFull:
			problem.Status = http.StatusServiceUnavailable
		}
		return problem
	}
	problem := api.Problem{Status: http.StatusServiceUnavailable, Reason: reasonUnavailable,
		Detail: "the CA cannot do this now, and its log says why; it is safe to try again"}
	if errors.Is(err, keystore.ErrUnavailable) {
		problem.Reason, problem.Detail = reasonKeystoreAway, "the CA's HSM is away; it is safe to try again"
	}
	return problem
}

func badRequest(err error) error {
	return &api.Problem{Status: http.StatusBadRequest, Reason: string(ca.Invalid), Detail: err.Error()}
}

func readBody(r *http.Request, limit int) ([]byte, error) {
	// A browser that holds an operator's certificate cannot be made to send this type by another site.
	if mediaType, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type")); mediaType != "application/json" {
		return nil, &api.Problem{Status: http.StatusUnsupportedMediaType, Reason: string(ca.Invalid), Detail: "send Content-Type: application/json"}
	}
	body, err := io.ReadAll(io.LimitReader(r.Body, int64(limit)+1))
	if err != nil {
		return nil, badRequest(errors.New("the body was cut short"))
	}
	if len(body) > limit {
		return nil, &api.Problem{Status: http.StatusRequestEntityTooLarge, Reason: "too_large", Detail: fmt.Sprintf("the body is past the limit of %d bytes", limit)}
	}
	return body, nil
}

func readJSON[T any](r *http.Request) (in T, err error) {
	body, err := readBody(r, maxBody)
	if err != nil {
		return in, err
	}
	if err := strictjson.Unmarshal(body, &in); err != nil {
		return in, badRequest(err)
	}
	return in, nil
}

func writeJSON[T any](w http.ResponseWriter, out T) error {
	body, err := json.Marshal(out)
	if err == nil {
		write(w, "application/json", append(body, '\n'))
	}
	return err
}

func write(w http.ResponseWriter, contentType string, body []byte) {
	w.Header().Set("Content-Type", contentType)
	_, _ = w.Write(body) // the client has gone
}
