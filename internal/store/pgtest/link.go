package pgtest

import (
	"io"
	"net"
	"net/url"
	"sync"
	"testing"
)

// A Link is a loopback proxy to a database, which a test can break.
type Link struct {
	// Address reaches the database through the link.
	Address string

	mu      sync.Mutex
	cut     bool
	conns   []net.Conn
	passing sync.RWMutex // held for writing while the link is stalled
}

// NewLink returns a working link that lasts until the test ends.
func NewLink(t testing.TB, database string) *Link {
	t.Helper()
	u, err := url.Parse(database)
	if err != nil {
		t.Fatal(err)
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	server := u.Host
	u.Host = listener.Addr().String()
	l := &Link{Address: u.String()}
	t.Cleanup(func() {
		_ = listener.Close() // it only ends the loop below
		l.Cut()
	})
	go func() {
		for near, err := listener.Accept(); err == nil; near, err = listener.Accept() {
			l.connect(near, server)
		}
	}()
	return l
}

func (l *Link) connect(near net.Conn, server string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.cut {
		if far, err := net.Dial("tcp", server); err == nil {
			l.conns = append(l.conns, near, far)
			go l.pass(near, far)
			go l.pass(far, near)
			return
		}
	}
	_ = near.Close() // that is the answer
}

func (l *Link) pass(to, from net.Conn) {
	defer to.Close()
	_, _ = io.Copy(gate{to, &l.passing}, from) // until either end closes
}

type gate struct {
	to      io.Writer
	passing *sync.RWMutex
}

func (g gate) Write(p []byte) (int, error) {
	g.passing.RLock()
	defer g.passing.RUnlock()
	return g.to.Write(p)
}

// Cut closes every connection, and each new one, until mend is called.
func (l *Link) Cut() (mend func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, conn := range l.conns {
		_ = conn.Close() // some are closed already
	}
	l.cut, l.conns = true, nil
	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.cut = false
	}
}

// Stall passes no byte, and tells neither end, until mend is called.
func (l *Link) Stall() (mend func()) {
	l.passing.Lock()
	return l.passing.Unlock
}
