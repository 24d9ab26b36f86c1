package server

import (
	"bufio"
	"crypto/tls"
	"crypto/x509"
	"io"
	"net"
	"net/http"
	"testing"
	"time"

	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
)

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("never happened:", what)
		}
	}
}

func (d *daemon) servedCertificate(name string) *x509.Certificate {
	d.t.Helper()
	conn, err := tls.Dial("tcp", d.listeners.API.Addr().String(), &tls.Config{RootCAs: d.roots, ServerName: name})
	Check(d.t, err)
	defer conn.Close()
	return conn.ConnectionState().PeerCertificates[0]
}

func TestTheAPIRenewsItsCertificateWithoutARestart(t *testing.T) {
	d := startDaemon(t, func(c *Config) { c.TLSValidity, c.URL = 6*time.Second, "https://api.ca.example" })
	first := d.servedCertificate("api.ca.example")
	eventually(t, "a renewal", func() bool { return d.servedCertificate("127.0.0.1").NotAfter.After(first.NotAfter) })
}

func TestShutdownLetsARequestInProgressFinish(t *testing.T) {
	d := startDaemon(t, asItIs)
	address := d.listeners.Public.Addr().String()
	conn := Must(net.Dial("tcp", address))
	defer conn.Close()
	Must(io.WriteString(conn, "POST /ocsp HTTP/1.1\r\nHost: x\r\nContent-Length: 2\r\nExpect: 100-continue\r\n\r\n"))
	answers := bufio.NewReader(conn)
	next := func() int {
		response, err := http.ReadResponse(answers, nil)
		Check(t, err)
		defer response.Body.Close()
		return response.StatusCode
	}
	if status := next(); status != http.StatusContinue { // the handler is now reading
		t.Fatal(status)
	}

	stopped := make(chan error)
	go func() { stopped <- d.stop() }()
	eventually(t, "closing the listener", func() bool {
		probe, err := net.Dial("tcp", address)
		return err != nil || probe.Close() != nil
	})
	Must(io.WriteString(conn, "{}"))
	if status := next(); status != http.StatusOK {
		t.Error(status)
	}
	Check(t, <-stopped)
}

func TestASilentClientIsDropped(t *testing.T) {
	d := startDaemon(t, asItIs)
	conn := Must(net.Dial("tcp", d.listeners.Public.Addr().String()))
	defer conn.Close()
	Check(t, conn.SetReadDeadline(time.Now().Add(time.Minute)))
	if _, err := io.ReadAll(conn); err != nil {
		t.Errorf("the server kept the connection: %v", err)
	}
}
