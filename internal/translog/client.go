package translog

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/warrant-ca/wcad/internal/fetch"
	"github.com/warrant-ca/wcad/internal/wcaname"
	"github.com/warrant-ca/wcad/warrant"
)

// A Client reads a log from a CA's public address.
type Client struct {
	public wcaname.PublicURL
	http   *http.Client
}

// NewClient returns a Client. httpClient may be nil.
func NewClient(public wcaname.PublicURL, httpClient *http.Client) *Client {
	return &Client{public, fetch.Client(httpClient)}
}

func (c *Client) get(ctx context.Context, path string, limit int) ([]byte, error) {
	return fetch.Request{URL: string(c.public) + "/log/" + path, Limit: limit}.Do(ctx, c.http)
}

// Key returns the log's key, if one of the trusted WCAs certified it.
func (c *Client) Key(ctx context.Context, trusted []warrant.WCACertificate) (Key, error) {
	var document KeyDocument
	body, err := c.get(ctx, "key", maxProofSize)
	if err == nil {
		err = json.Unmarshal(body, &document)
	}
	if err != nil {
		return Key{}, err
	}
	return certifiedKey(document.Certificates, trusted)
}

// Checkpoint returns the latest checkpoint, if key signed it.
func (c *Client) Checkpoint(ctx context.Context, key Key) (Checkpoint, error) {
	signed, err := c.get(ctx, "checkpoint", MaxCheckpointSize)
	if err != nil {
		return Checkpoint{}, err
	}
	return key.Open(signed)
}

// Proof returns a certificate's proof, not yet verified.
func (c *Client) Proof(ctx context.Context, serial warrant.Serial) (Proof, error) {
	var proof Proof
	body, err := c.get(ctx, "proof/"+serial.String(), maxProofSize)
	if err == nil {
		err = json.Unmarshal(body, &proof)
	}
	return proof, err
}

// leaves returns those from the index to the end of its bundle, in a log of
// the given size. Nothing vouches for them yet.
func (c *Client) leaves(ctx context.Context, from, size int64) ([][]byte, error) {
	tile := tlog.Tile{H: tileHeight, L: EntriesLevel, N: from / TileWidth}
	tile.W = int(min(TileWidth, size-tile.N*TileWidth))
	body, err := c.get(ctx, "tile/"+tilePath(tile), tile.W*(2+maxLeafSize))
	if err != nil {
		return nil, err
	}
	leaves, err := unbundle(body, tile.W)
	if err != nil {
		return nil, err
	}
	return leaves[from%TileWidth:], nil
}

// hashes reads a tree's hashes from its tiles, each checked against the tree's root.
func (c *Client) hashes(ctx context.Context, tree tlog.Tree) tlog.HashReader {
	proven, _ := simplelru.NewLRU[tlog.Tile, []byte](32, nil) // fails only for a size below 1
	return tlog.TileHashReader(tree, tileReader{proven, func(tile tlog.Tile) ([]byte, error) {
		return c.get(ctx, "tile/"+tilePath(tile), tile.W*tlog.HashSize)
	}})
}

// tileReader is a tlog.TileReader that remembers the tiles last used: every
// proof needs those along the tree's edge.
type tileReader struct {
	proven *simplelru.LRU[tlog.Tile, []byte]
	fetch  func(tlog.Tile) ([]byte, error)
}

func (tileReader) Height() int { return tileHeight }

func (r tileReader) SaveTiles(tiles []tlog.Tile, data [][]byte) {
	for i, tile := range tiles {
		r.proven.Add(tile, data[i])
	}
}

func (r tileReader) ReadTiles(tiles []tlog.Tile) (data [][]byte, err error) {
	for _, tile := range tiles {
		body, ok := r.proven.Get(tile)
		if !ok {
			if body, err = r.fetch(tile); err != nil {
				return nil, fmt.Errorf("tile %s: %w", tilePath(tile), err)
			}
		}
		data = append(data, body)
	}
	return data, nil
}
