package httpd

import (
	"container/list"
	"net"
	"net/netip"
	"sync"
)

// Client returns what counts as one client: an IPv4 address, or an IPv6 /64,
// since one host has all of that.
func Client(remoteAddress string) netip.Prefix {
	remote, _ := netip.ParseAddrPort(remoteAddress)
	address := remote.Addr().Unmap()
	client, _ := address.Prefix(min(address.BitLen(), 64))
	return client
}

// Limit bounds a listener's open connections. When it is full, a new one takes
// the place of the oldest of the client that has the most. So one client cannot
// shut the others out, yet a proxy that carries them all may use every place.
func Limit(l net.Listener, most int) net.Listener {
	return &limited{Listener: l, most: most, clients: map[netip.Prefix]*list.List{}}
}

type limited struct {
	net.Listener
	most int

	mu      sync.Mutex
	open    int
	clients map[netip.Prefix]*list.List // of *counted, oldest first
}

type counted struct {
	net.Conn
	release func()
}

func (c *counted) Close() error {
	c.release()
	return c.Conn.Close()
}

func (l *limited) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	c, surplus := l.add(conn)
	if surplus != nil {
		_ = surplus.Close() // its server sees the error, and closes it again
	}
	return c, nil
}

// add counts a connection, and returns the one that must make way for it, if any.
func (l *limited) add(conn net.Conn) (c, surplus *counted) {
	client := Client(conn.RemoteAddr().String())
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.clients[client] == nil {
		l.clients[client] = list.New()
	}
	c = &counted{Conn: conn}
	own := l.clients[client]
	place := own.PushBack(c)
	c.release = sync.OnceFunc(func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.open--
		if own.Remove(place); own.Len() == 0 {
			delete(l.clients, client)
		}
	})
	if l.open++; l.open <= l.most {
		return c, nil
	}
	heaviest := own
	for _, other := range l.clients {
		if other.Len() > heaviest.Len() || other.Len() == heaviest.Len() && heaviest == own {
			heaviest = other
		}
	}
	return c, heaviest.Front().Value.(*counted)
}
