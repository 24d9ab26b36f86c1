package console

import (
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"

	"github.com/warrant-ca/wcad/internal/httpd"
	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
)

// stalled is a visitor who does not read the answer until told to.
type stalled struct {
	http.ResponseWriter
	writing, resume chan struct{}
}

func (s stalled) Write([]byte) (int, error) {
	s.writing <- struct{}{}
	<-s.resume
	return 0, io.ErrClosedPipe
}

// An empty form is refused before the CA is asked, so this console needs none.
func TestOnlySoManyVisitorsHoldAFormInMemory(t *testing.T) {
	page := Must(New(nil, Options{Explain: func(_ *http.Request, err error) httpd.Problem {
		problem, _ := errors.AsType[*httpd.Problem](err)
		return *problem
	}})).PublicRoutes()["POST /console/check"]
	post := func(w http.ResponseWriter) {
		page.ServeHTTP(w, httptest.NewRequest(http.MethodPost, "/console/check", strings.NewReader("")))
	}
	status := func() int {
		w := httptest.NewRecorder()
		post(w)
		return w.Code
	}
	var visitors sync.WaitGroup
	writing, resume := make(chan struct{}), make(chan struct{})
	for range 32 {
		visitors.Go(func() { post(stalled{httptest.NewRecorder(), writing, resume}) })
		<-writing
	}
	full := status()
	close(resume)
	visitors.Wait()
	if after := status(); full != http.StatusTooManyRequests || after != http.StatusBadRequest {
		t.Errorf("one more visitor gets %d, and %d once the others have left", full, after)
	}
}
