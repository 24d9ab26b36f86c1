package main

import (
	"context"
	"crypto/rand"
	"os"
	"path/filepath"
	"runtime"

	"github.com/warrant-ca/wcad/internal/keystore"
	"github.com/warrant-ca/wcad/internal/softhsm"
	"github.com/warrant-ca/wcad/warrant"
)

// onToken runs f for a source whose key is on a throw-away SoftHSM2 token.
func onToken(f func(warrant.SignerConfig) figures) figures {
	folder, pin := must(os.MkdirTemp("", "wcad-bench")), rand.Text()
	defer func() { check(os.RemoveAll(folder)) }()
	dir := must(softhsm.Open(folder))
	defer must(dir.Use())()
	check(dir.InitToken("bench", pin, rand.Text()))
	pinFile := filepath.Join(folder, "pin")
	check(os.WriteFile(pinFile, []byte(pin), 0o600))
	store := must(keystore.OpenStore(context.Background(), keystore.TokenURI(dir.Module, "bench", pinFile), keystore.Options{}))
	defer store.Close()
	return f(newCA().enrol(must(store.Generate(context.Background(), "source"))))
}

func hsmSessions() figures {
	runtime.GOMAXPROCS(2)
	return onToken(func(config warrant.SignerConfig) figures {
		signer, calls := must(warrant.NewSigner(config)), newCalls(singles)
		return alternate(rounds,
			repeated(wallTime, singles, func() { signBatch(signer, calls) }),
			repeated(wallTime, singles, func() { librarySign(config.Key, calls) }))
	})
}

func hsmTree() figures {
	return onToken(func(config warrant.SignerConfig) figures {
		config.TreeSigned = true
		signer, calls := must(warrant.NewSigner(config)), newCalls(batchSize)
		return alternate(rounds,
			repeated(cpuTime, batchSize, func() { signBatch(signer, calls) }),
			repeated(cpuTime, singles, func() { librarySign(config.Key, calls[:singles]) }))
	})
}
