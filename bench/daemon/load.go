package main

import (
	"bufio"
	"bytes"
	"encoding/base64"
	"fmt"
	"net"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// A connection speaks just enough HTTP/1.1 to leave most of the processor to the server.
type connection struct {
	net.Conn
	in *bufio.Reader
}

func dial(address string) connection {
	conn := must(net.Dial("tcp", strings.TrimPrefix(address, "http://")))
	return connection{conn, bufio.NewReader(conn)}
}

func post(der []byte) []byte {
	return fmt.Appendf(nil, "POST /ocsp HTTP/1.1\r\nHost: ca\r\nContent-Type: application/ocsp-request\r\nContent-Length: %d\r\n\r\n%s", len(der), der)
}

func get(der []byte) []byte {
	return fmt.Appendf(nil, "GET /ocsp/%s HTTP/1.1\r\nHost: ca\r\n\r\n", url.QueryEscape(base64.StdEncoding.EncodeToString(der)))
}

// ask returns a signed answer, good until the next call, or nil for a refusal.
func (c connection) ask(request []byte) []byte {
	must(c.Write(request))
	length := 0
	for line := must(c.in.ReadSlice('\n')); len(line) > 2; line = must(c.in.ReadSlice('\n')) {
		if value, ok := bytes.CutPrefix(line, []byte("Content-Length: ")); ok {
			length = must(strconv.Atoi(string(value[:len(value)-2])))
		}
	}
	body := must(c.in.Peek(length))
	if must(c.in.Discard(length)) < 100 { // an OCSP refusal has five bytes
		return nil
	}
	return body
}

func (c connection) mustAnswer(request []byte) []byte {
	answer := c.ask(request)
	if answer == nil {
		panic("a request was refused")
	}
	return answer
}

// roundTime is short, so that what else the machine does falls on both sides alike.
const roundTime = 150 * time.Millisecond

// rate runs each worker over and over for a round, and returns the calls a second.
func rate(workers ...func()) float64 {
	var calls atomic.Int64
	var running sync.WaitGroup
	start := time.Now()
	for _, work := range workers {
		running.Go(func() {
			for time.Since(start) < roundTime {
				work()
				calls.Add(1)
			}
		})
	}
	running.Wait()
	return float64(calls.Load()) / time.Since(start).Seconds()
}

// askers returns a worker for each of n connections, which last as long as the server.
func askers(address string, n int, request []byte) (workers []func()) {
	for range n {
		c := dial(address)
		c.mustAnswer(request)
		workers = append(workers, func() { c.mustAnswer(request) })
	}
	return workers
}
