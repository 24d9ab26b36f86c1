package httpd

import (
	"net"
	"net/netip"
	"strings"
	"testing"
)

// arrivals is a listener whose connections come from made-up addresses, and never touch a network.
type arrivals struct {
	net.Listener
	next   string
	closed []string
}

type arrival struct {
	net.Conn
	from string
	at   *arrivals
}

func (a *arrivals) Accept() (net.Conn, error) { return arrival{from: a.next, at: a}, nil }

func (c arrival) RemoteAddr() net.Addr {
	return net.TCPAddrFromAddrPort(netip.MustParseAddrPort(c.from))
}

func (c arrival) Close() error {
	c.at.closed = append(c.at.closed, c.from)
	return nil
}

func TestAFullListenerDropsTheOldestConnectionOfItsHeaviestClient(t *testing.T) {
	source := new(arrivals)
	l := Limit(source, 3)
	accept := func(from string) net.Conn {
		source.next = from
		conn, err := l.Accept()
		if err != nil {
			t.Fatal(err)
		}
		return conn
	}
	verifier := accept("192.0.2.1:1")
	for _, hog := range []string{"[2001:db8::1]:1", "[2001:db8::2]:2", "[2001:db8::3]:3"} { // one /64
		accept(hog)
	}
	accept("192.0.2.2:1")
	if err := verifier.Close(); err != nil {
		t.Fatal(err)
	}
	accept("192.0.2.3:1") // there is room again
	if got, want := strings.Join(source.closed, " "), "[2001:db8::1]:1 [2001:db8::2]:2 192.0.2.1:1"; got != want {
		t.Errorf("closed %s, want %s", got, want)
	}
}
