package main

import (
	"bufio"
	"encoding/base64"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"strings"

	cflog "github.com/cloudflare/cfssl/log"
	cfocsp "github.com/cloudflare/cfssl/ocsp"
	"golang.org/x/crypto/ocsp"
)

// startPeer serves one answer from a process of its own, as the daemon has.
func startPeer(name string, answer []byte) (address string, stop func()) {
	cmd := exec.Command(must(os.Executable()), "-peer", name) //nolint:gosec // this very program
	cmd.Stderr = os.Stderr
	in, out := must(cmd.StdinPipe()), must(cmd.StdoutPipe())
	check(cmd.Start())
	must(fmt.Fprintln(in, base64.StdEncoding.EncodeToString(answer)))
	address = strings.TrimSpace(must(bufio.NewReader(out).ReadString('\n')))
	return address, func() { check(in.Close()); check(cmd.Wait()) }
}

// servePeer serves until its input closes.
func servePeer(name string) {
	answer := must(base64.StdEncoding.DecodeString(must(bufio.NewReader(os.Stdin).ReadString('\n'))))
	var handler http.Handler = http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/ocsp-response")
		_, _ = w.Write(answer) // the client has gone
	})
	if name == "cfssl" {
		cflog.Level = cflog.LevelError
		serial := must(ocsp.ParseResponse(answer, nil)).SerialNumber
		handler = http.StripPrefix("/ocsp", cfocsp.NewResponder(cfocsp.InMemorySource{serial.String(): answer}, nil))
	}
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	fmt.Println(listener.Addr())
	go func() { check(http.Serve(listener, handler)) }() //nolint:gosec // bare means no time-outs
	must(io.Copy(io.Discard, os.Stdin))
}
