package wire

import (
	"net/http"
	"strings"

	"github.com/warrant-ca/wcad/internal/httpd"
)

// Bearer returns a request's bearer token, or "".
func Bearer(header http.Header) string {
	scheme, token, _ := strings.Cut(header.Get("Authorization"), " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return ""
	}
	return strings.TrimSpace(token)
}

// Refuse answers with a problem.
func Refuse(w http.ResponseWriter, problem httpd.Problem) {
	if problem.Status == http.StatusUnauthorized {
		w.Header().Set("WWW-Authenticate", "Bearer")
	}
	problem.Send(w)
}
