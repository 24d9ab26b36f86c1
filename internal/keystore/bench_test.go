package keystore_test

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"testing"

	"github.com/ThalesGroup/crypto11"

	softhsmtest "github.com/warrant-ca/wcad/softhsm-test"
)

// BenchmarkSign shows what recovery costs beside crypto11 alone, and what a
// token costs beside a key in memory.
func BenchmarkSign(b *testing.B) {
	hsm := softhsmtest.New(b)
	token := hsm.Token("ca")
	run := func(name string, signer crypto.Signer) {
		b.Run(name, func(b *testing.B) {
			b.RunParallel(func(pb *testing.PB) {
				for digest := make([]byte, 32); pb.Next(); {
					if _, err := signer.Sign(rand.Reader, digest, crypto.SHA256); err != nil {
						b.Error(err)
					}
				}
			})
		})
	}
	store := token.Store()
	run("keystore", must(store.Generate(b.Context(), "key")))
	ok(b, store.Close())

	peer := must(crypto11.Configure(&crypto11.Config{Path: hsm.Module, TokenLabel: "ca", Pin: token.PIN, MaxSessions: 17}))
	defer peer.Close()
	run("crypto11", must(peer.FindKeyPair(nil, []byte("key"))))
	run("memory", must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)))
}
