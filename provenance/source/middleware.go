package source

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"
)

// Middleware returns a Handler that puts each query to next, as [HTTP] would to a server.
func Middleware(config Config, next http.Handler) (*Handler, error) {
	return New(config, func(ctx context.Context, q Question) (response []byte, err error) {
		request, err := newRequest(ctx, "", q)
		if err != nil {
			return nil, err
		}
		request.RequestURI = request.URL.RequestURI()
		defer func() {
			if cause := recover(); cause != nil {
				response, err = nil, fmt.Errorf("the handler panicked: %v", cause)
			}
		}()
		w := &recorder{header: http.Header{}, method: request.Method, limit: q.MaxResponse, announced: -1}
		next.ServeHTTP(w, request)
		w.WriteHeader(http.StatusOK)
		// A handler whose time ran out may have stopped halfway.
		return w.response, errors.Join(w.err, checkLength(w.written, w.announced), ctx.Err())
	})
}

// A recorder keeps what a server would send of a handler's answer.
type recorder struct {
	header http.Header
	method string
	limit  int

	response  []byte
	hasBody   bool
	announced int64 // the Content-Length, or -1
	written   int
	err       error
}

func (r *recorder) Header() http.Header { return r.header }

func (r *recorder) WriteHeader(status int) {
	if r.response != nil || status < http.StatusOK {
		return
	}
	r.response, r.hasBody = head(status, r.header), hasBody(r.method, status)
	if size, err := strconv.ParseInt(r.header.Get("Content-Length"), 10, 64); err == nil && r.hasBody {
		r.announced = size
	}
}

func (r *recorder) Write(data []byte) (int, error) {
	if r.WriteHeader(http.StatusOK); !r.hasBody {
		return len(data), nil
	}
	if len(r.response)+len(data) > r.limit {
		r.err = errTooLarge(r.limit)
		return 0, r.err
	}
	r.response, r.written = append(r.response, data...), r.written+len(data)
	return len(data), nil
}
