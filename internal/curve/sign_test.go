package curve

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"slices"
	"testing"

	"github.com/warrant-ca/wcad/internal/curve/comb"
	"github.com/warrant-ca/wcad/internal/curve/ifma"
	"github.com/warrant-ca/wcad/internal/curve/ifma/ifmatest"
)

func signsAsTheLibrary(t *testing.T, k *ifma.Kernels, key crypto.Signer, messages [][]byte) [][]byte {
	t.Helper()
	signatures, err := sign(fixedPath(k), key, messages)
	if err != nil || len(signatures) != len(messages) {
		t.Fatalf("%d signatures for %d messages: %v", len(signatures), len(messages), err)
	}
	for i, message := range messages {
		if want := must(signOne(key, message)); !bytes.Equal(signatures[i], want) {
			t.Errorf("message %d of %d, %x: got %x, want %x", i, len(messages), message, signatures[i], want)
		}
	}
	return signatures
}

func TestEd25519VectorsAreSignedByteForByte(t *testing.T) {
	t.Parallel()
	keys, items := edVectors(t)
	ifmatest.Paths(t, func(t *testing.T, k *ifma.Kernels) {
		for i, item := range items {
			signatures := must(sign(fixedPath(k), keys[i], slices.Repeat([][]byte{item.Message}, comb.FewestLanes)))
			if got := signatures[i%len(signatures)]; !bytes.Equal(got, item.Signature) {
				t.Errorf("vector %d: got %x", i, got)
			}
		}
	})
}

func TestRFC6979VectorsAreSignedByteForByte(t *testing.T) {
	// RFC 6979, A.2.5. The last message is from Go's tests: its first candidate
	// nonce is past the order.
	key := must(ecdsa.ParseRawPrivateKey(elliptic.P256(), unhex("c9afa9d845ba75166b5c215767b1d6934e50c3db36e89b127b8a622b120f6721")))
	messages := slices.Repeat([][]byte{[]byte("sample"), []byte("test"), []byte("wv[vnX")}, 2)
	want := unhex("3046022100efd48b2aacb6a8fd1140dd9cd45e81d69d2c877b56aaf991c34d0ea84eaf3716" +
		"022100f7cb1c942d657c41d436c7a1b6e29f65f3e900dbb9aff4064dc4ab2f843acda8")
	ifmatest.Paths(t, func(t *testing.T, k *ifma.Kernels) {
		if got := signsAsTheLibrary(t, k, key, messages)[0]; !bytes.Equal(got, want) {
			t.Errorf("got %x", got)
		}
	})
}

func TestBatchesOfAnyLengthAreSignedAsByTheLibrary(t *testing.T) {
	t.Parallel()
	ifmatest.Paths(t, func(t *testing.T, k *ifma.Kernels) {
		short := false
		for _, n := range batchLengths() {
			messages := make([][]byte, n)
			for i := range messages {
				messages[i] = bytes.Repeat(seed(i), 7)[:i*n%200]
			}
			signsAsTheLibrary(t, k, edKey(n), messages)
			for _, signature := range signsAsTheLibrary(t, k, p256Key(n), messages) {
				short = short || signature[3] < 32 || signature[5+signature[3]] < 32
			}
		}
		if !short {
			t.Error("no r or s began with a zero byte, so that encoding went untested")
		}
	})
}

func TestOtherKeysAreRefused(t *testing.T) {
	for _, key := range []crypto.Signer{must(ecdsa.GenerateKey(elliptic.P384(), nil)), ed25519.PrivateKey(seed(1)), nil} {
		if _, err := Sign(key, [][]byte{{1}, {2}}); err == nil {
			t.Errorf("a %T signed", key)
		}
	}
}

func FuzzSign(f *testing.F) {
	f.Add(seed(1), []byte("a message"))
	k := ifmatest.Kernels(f)
	f.Fuzz(func(t *testing.T, secret, message []byte) {
		secret = slices.Concat(secret, make([]byte, 32))[:32]
		keys := []crypto.Signer{ed25519.NewKeyFromSeed(secret)}
		if key, err := ecdsa.ParseRawPrivateKey(elliptic.P256(), secret); err == nil {
			keys = append(keys, key)
		}
		messages := make([][]byte, comb.FewestLanes)
		for i := range messages {
			messages[i] = message[min(i, len(message)):]
		}
		for _, key := range keys {
			signsAsTheLibrary(t, nil, key, messages)
			signsAsTheLibrary(t, k, key, messages)
		}
	})
}
