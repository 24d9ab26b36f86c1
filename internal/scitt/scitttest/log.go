// Package scitttest is a stand-in for the daemon's transparency log, for tests
// of code that registers statements. The tree and its proofs are real, but it
// lives in memory, as does its key, and it publishes no checkpoints or tiles.
package scitttest

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"net/http/httptest"
	"sync"
	"testing"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/warrant-ca/wcad/internal/scitt"
)

// A Log is a scitt.Log in memory.
type Log struct {
	// Signer is the log's key. It may be replaced while no request is running.
	Signer crypto.Signer

	mu      sync.Mutex
	indexes map[[32]byte]int64
	hashes  storedHashes
}

// NewLog returns an empty log with a new P-256 key.
func NewLog(t testing.TB) *Log {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		t.Fatal(err)
	}
	return &Log{Signer: key, indexes: map[[32]byte]int64{}}
}

// Serve runs the real SCRAPI handler over log, on loopback, until the test
// ends. It returns the service's URL.
func Serve(t testing.TB, log scitt.Log, issuers ...scitt.Issuer) string {
	t.Helper()
	handler, err := scitt.NewHandler(log, scitt.ServiceOptions{Issuers: issuers})
	if err != nil {
		t.Fatal(err)
	}
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server.URL
}

// Size returns the number of leaves.
func (l *Log) Size() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.indexes)
}

// Register implements scitt.Log.
func (l *Log) Register(_ context.Context, hash [32]byte) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if _, logged := l.indexes[hash]; logged {
		return nil
	}
	index := int64(len(l.indexes))
	added, err := tlog.StoredHashes(index, hash[:], l.hashes)
	if err != nil {
		return err
	}
	l.indexes[hash], l.hashes = index, append(l.hashes, added...)
	return nil
}

// Prove implements scitt.Log.
func (l *Log) Prove(_ context.Context, hash [32]byte) (scitt.Inclusion, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	index, logged := l.indexes[hash]
	if !logged {
		return scitt.Inclusion{}, scitt.ErrNotLogged
	}
	size := int64(len(l.indexes))
	path, err := tlog.ProveRecord(size, index, l.hashes)
	if err != nil {
		return scitt.Inclusion{}, err
	}
	root, err := tlog.TreeHash(size, l.hashes)
	return scitt.Inclusion{Size: size, Index: index, Path: path, Root: root}, err
}

// Key implements scitt.Log.
func (l *Log) Key(context.Context) (crypto.Signer, error) { return l.Signer, nil }

// storedHashes is the tree in tlog's storage order.
type storedHashes []tlog.Hash

func (s storedHashes) ReadHashes(indexes []int64) ([]tlog.Hash, error) {
	hashes := make([]tlog.Hash, len(indexes))
	for i, index := range indexes {
		hashes[i] = s[index]
	}
	return hashes, nil
}
