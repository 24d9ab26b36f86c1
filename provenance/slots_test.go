package provenance

import (
	"io"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"
)

func TestOneAgentsSlowUploadsLeaveRoomForOthers(t *testing.T) {
	w := newWorld(t, func(c *Config) { c.MaxCalls = 8 })
	var uploads sync.WaitGroup
	var stalled []io.Closer
	for range 8 {
		body, sender := io.Pipe()
		r := httptest.NewRequest(http.MethodPost, "/v1/call", body)
		r.Header.Set("Authorization", "Bearer "+w.token(alice, RoleAgent))
		uploads.Go(func() { w.layer.ServeHTTP(httptest.NewRecorder(), r); _ = body.Close() })
		if _, err := sender.Write([]byte("{")); err == nil { // the layer is reading it
			stalled = append(stalled, sender)
		}
	}
	if len(stalled) != 4 {
		t.Errorf("one agent holds %d of 8 slots", len(stalled))
	}
	w.refused(wiki, Overloaded)
	w.read(bob, wiki, 0.6)
	for _, sender := range stalled {
		_ = sender.Close()
	}
	uploads.Wait()
	w.read(alice, wiki, 0.6)
}
