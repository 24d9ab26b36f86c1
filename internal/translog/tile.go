package translog

import (
	"errors"
	"strings"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/mod/sumdb/tlog"
)

// Tiles follow c2sp.org/tlog-tiles, which is package tlog's scheme with the
// height fixed and left out of the path, and level -1 named "entries".
const (
	tileHeight = 8
	// TileWidth is the number of hashes or entries in a full tile.
	TileWidth = 1 << tileHeight
	// EntriesLevel is the level of a tile that holds leaves.
	EntriesLevel = -1
)

// ParseTilePath reads what follows "tile/" in an address.
func ParseTilePath(path string) (tlog.Tile, error) {
	tile, err := tlog.ParseTilePath("tile/8/" + strings.Replace(path, "entries/", "data/", 1))
	if err != nil || tilePath(tile) != path || tile.L > 6 || tile.N >= 1<<(54-tileHeight*max(tile.L, 0)) {
		return tlog.Tile{}, errors.New("not a tile's path")
	}
	return tile, nil
}

// tilePath reverses ParseTilePath.
func tilePath(tile tlog.Tile) string {
	return strings.Replace(strings.TrimPrefix(tile.Path(), "tile/8/"), "data/", "entries/", 1)
}

// TileExists reports whether a log of the given size has all of the tile.
func TileExists(tile tlog.Tile, size int64) bool {
	return tile.N*TileWidth+int64(tile.W) <= size>>(tileHeight*max(tile.L, 0))
}

// Bundle returns an entries tile: each leaf after its 2-byte length.
func Bundle(leaves [][]byte) ([]byte, error) {
	var b cryptobyte.Builder
	for _, leaf := range leaves {
		b.AddUint16LengthPrefixed(func(b *cryptobyte.Builder) { b.AddBytes(leaf) })
	}
	return b.Bytes()
}

func unbundle(data []byte, count int) ([][]byte, error) {
	in, leaves := cryptobyte.String(data), make([][]byte, count)
	for i := range leaves {
		if !in.ReadUint16LengthPrefixed((*cryptobyte.String)(&leaves[i])) {
			return nil, errors.New("an entry bundle is cut short")
		}
	}
	if !in.Empty() {
		return nil, errors.New("an entry bundle is too long")
	}
	return leaves, nil
}
