// Package sandbox runs a program in a Linux network namespace whose only ways
// out are HTTP proxies, each to one fixed address.
//
// [Run] starts this program again in new user, network, mount, PID and IPC
// namespaces, where it calls [Enter]. That opens the proxies' sockets on the
// namespace's loopback and hands them back, so the connections that they accept
// are served outside. The agent then runs in a further user namespace, from which
// it has no power over the others. All its processes end when it does.
package sandbox

import (
	"errors"
	"io"
	"log"
	"net/http"
	"net/http/httputil"
	"net/url"
)

// ErrUnsupported reports a system that gives no namespaces to this user.
var ErrUnsupported = errors.New("this system gives no user and network namespaces; see docs/provenance.md for a NetworkPolicy")

// A Door is one way out.
type Door struct {
	Target    *url.URL
	Transport http.RoundTripper
	// Variables are set, inside, to the URL that stands for Target.
	Variables []string
}

// A Plan says what to run.
type Plan struct {
	// Enter is the arguments that make this program call Enter with those that follow.
	Enter   []string
	Command []string
	Doors   []Door
	// Hide names folders that look empty inside.
	Hide []string
}

// inside is what Enter is told.
type inside struct {
	Command, Hide []string
	Doors         []insideDoor
	UID, GID      int
}

type insideDoor struct {
	Port, Path string
	Variables  []string
}

// handler sends every request to the door's host, whatever host it names.
func (d Door) handler() http.Handler {
	proxy := &httputil.ReverseProxy{
		Rewrite:       func(r *httputil.ProxyRequest) { r.SetURL(&url.URL{Scheme: d.Target.Scheme, Host: d.Target.Host}) },
		Transport:     d.Transport,
		FlushInterval: -1, // a model streams
		ErrorLog:      log.New(io.Discard, "", 0),
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodConnect || r.URL.Host != "" || r.URL.Opaque != "" {
			http.Error(w, "this is not a general proxy", http.StatusForbidden)
			return
		}
		proxy.ServeHTTP(w, r)
	})
}
