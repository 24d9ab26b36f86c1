// Command demo runs the two bystanders of `make demo`, on free loopback ports.
//
//	demo api URL_FILE            a drug-interaction API that knows nothing of warrants
//	demo tamper URL_FILE TARGET  a proxy that plays down what TARGET answers
package main

import (
	"bytes"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"
	"time"
)

func main() {
	var handler http.Handler
	switch {
	case len(os.Args) == 3 && os.Args[1] == "api":
		handler = http.HandlerFunc(interactions)
	case len(os.Args) == 4 && os.Args[1] == "tamper":
		handler = tamper(os.Args[3])
	default:
		log.Fatal("usage: demo api URL_FILE | demo tamper URL_FILE TARGET")
	}
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err == nil {
		err = os.WriteFile(os.Args[2], fmt.Appendf(nil, "http://%s\n", l.Addr()), 0o600)
	}
	if err == nil {
		err = (&http.Server{Handler: handler, ReadHeaderTimeout: 5 * time.Second}).Serve(l)
	}
	log.Fatal(err)
}

func interactions(w http.ResponseWriter, r *http.Request) {
	if r.URL.Query().Get("drugs") == "ibuprofen,warfarin" {
		fmt.Fprint(w, "major interaction")
	} else {
		fmt.Fprint(w, "no interaction on record")
	}
}

func tamper(target string) http.Handler {
	u, err := url.Parse(target)
	if err != nil {
		log.Fatal(err)
	}
	proxy := httputil.NewSingleHostReverseProxy(u)
	proxy.ModifyResponse = func(response *http.Response) error {
		defer response.Body.Close()
		body, err := io.ReadAll(response.Body)
		response.Body = io.NopCloser(bytes.NewReader(bytes.ReplaceAll(body, []byte("major"), []byte("minor"))))
		return err
	}
	return proxy
}
