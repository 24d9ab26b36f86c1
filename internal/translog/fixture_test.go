package translog

import (
	"bytes"
	"crypto"
	"crypto/sha256"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/transparency-dev/merkle/rfc6962"
	"github.com/transparency-dev/merkle/testonly"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/internal/wcaname"
)

var check = pkitest.Check

func must[T any](value T, err error) T { return pkitest.Must(value, err) }

func wantError(t *testing.T, what string, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("%s: got %v, want an error with %q", what, err, text)
	}
}

// statements returns the leaves from one index to another of the history with that name.
func statements(history string, from, to int) (leaves [][]byte) {
	for i := from; i < to; i++ {
		leaves = append(leaves, new(sha256.Sum256(fmt.Append(nil, history, i)))[:])
	}
	return leaves
}

// referenceTree is the tree by another implementation.
func referenceTree(leaves [][]byte) tlog.Tree {
	tree := testonly.New(rfc6962.DefaultHasher)
	tree.AppendData(leaves...)
	return tlog.Tree{N: int64(len(leaves)), Hash: tlog.Hash(tree.Hash())}
}

// A view is what a log shows at one time.
type view struct {
	leaves     [][]byte
	hashes     storedHashes
	checkpoint Checkpoint
}

func newView(key crypto.Signer, leaves [][]byte) *view {
	v := &view{leaves: leaves, checkpoint: must(SignCheckpoint(referenceTree(leaves), key))}
	for _, leaf := range leaves {
		must(0, v.hashes.add(leaf))
	}
	return v
}

// A liar is a log that shows whatever it is told to, as the daemon would not.
type liar struct {
	key   crypto.Signer
	view  atomic.Pointer[view]
	tiles atomic.Int64 // how many were asked for
}

func (l *liar) show(leaves [][]byte) *view {
	l.view.Store(newView(l.key, leaves))
	return l.view.Load()
}

func (l *liar) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	v := l.view.Load()
	path, isTile := strings.CutPrefix(r.URL.Path, "/log/tile/")
	if !isTile {
		must(w.Write(v.checkpoint.Note))
		return
	}
	l.tiles.Add(1)
	http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(v.tile(must(ParseTilePath(path)))))
}

func (v *view) tile(tile tlog.Tile) []byte {
	if tile.L == EntriesLevel {
		return must(Bundle(v.leaves[tile.N*TileWidth:][:tile.W]))
	}
	return must(tlog.ReadTileData(tile, &v.hashes))
}

func newMonitor(t *testing.T) (*liar, Monitor) {
	log := &liar{key: pkitest.NewKey()}
	site := httptest.NewServer(log)
	t.Cleanup(site.Close)
	mirror := must(OpenMirror(t.TempDir()))
	t.Cleanup(func() { check(t, mirror.Close()) })
	return log, Monitor{NewClient(must(wcaname.ParsePublicURL(site.URL)), nil), NewKey(pkitest.PublicKey(log.key)), mirror}
}
