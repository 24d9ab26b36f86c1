package httpd

import (
	"encoding/json"
	"net/http"
)

// A Problem is an error answer (RFC 9457).
type Problem struct {
	Status int    `json:"status"`
	Title  string `json:"title"`
	Reason string `json:"reason"` // a stable code
	Detail string `json:"detail"`
	// Blocked is the Witness Protocol's mark of a call that a rule stopped.
	Blocked bool `json:"blocked,omitempty"`
}

func (p *Problem) Error() string { return p.Detail }

// Send answers with the problem.
func (p *Problem) Send(w http.ResponseWriter) {
	if (p.Status == http.StatusServiceUnavailable || p.Status == http.StatusTooManyRequests) && w.Header().Get("Retry-After") == "" {
		w.Header().Set("Retry-After", "1")
	}
	w.Header().Set("Content-Type", "application/problem+json")
	w.WriteHeader(p.Status)
	_ = json.NewEncoder(w).Encode(Problem{p.Status, http.StatusText(p.Status), p.Reason, p.Detail, p.Blocked}) // the client has gone
}
