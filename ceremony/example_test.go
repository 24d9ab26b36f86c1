package ceremony_test

import (
	"fmt"
	"os"
	"path/filepath"

	"github.com/warrant-ca/wcad/ceremony"
	"github.com/warrant-ca/wcad/internal/softhsm"
)

// A trial root is made and renews its CRL. Anyone can then check the transcripts.
func Example() {
	dir := must(os.MkdirTemp("", "trial"))
	defer func() { must(dir, os.RemoveAll(dir)) }()
	// Outside this module, set SOFTHSM2_CONF, and give the path of libsofthsm2.so as Module.
	hsm := must(softhsm.Open(dir))
	defer must(hsm.Use())()

	trial := ceremony.Trial{
		Archive: ceremony.Archive{Dir: filepath.Join(dir, "ceremonies")},
		People:  filepath.Join(dir, "custodians"),
		Module:  hsm.Module,
	}
	must(trial.Hold(ceremony.Request{
		Kind: ceremony.Root, Name: "trial-root", Organization: "Trial", Basis: "None", PublicURL: "http://127.0.0.1:8080",
	}))
	latest := must(trial.Hold(ceremony.Request{Kind: ceremony.CRL}))

	for _, transcript := range must(ceremony.Audit(nil, filepath.Join(trial.Archive.Dir, latest.Name(), "transcript.json"))) {
		fmt.Println(transcript.Sequence, transcript.Kind)
	}
	// Output:
	// 1 root
	// 2 crl
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
