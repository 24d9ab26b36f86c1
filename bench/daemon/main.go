// Command daemon times a real `wcad serve` on loopback, beside its peers and
// beside itself at a hundredth of the size, and prints the table of
// docs/scale.md. Run it with `make bench-daemon`.
package main

import (
	"context"
	"flag"
	"fmt"
	"log"
	"os"
	"runtime"
)

func main() {
	wcad := flag.String("wcad", "", "the `binary` to time")
	large := flag.Int("large", 100_000, "how many certificates the large CA has")
	only := flag.String("only", "", "run one `part`: cached, nonces, flood, scale or feed")
	peer := flag.String("peer", "", "serve the answer on standard input as this peer (the command calls itself so)")
	flag.Parse()
	log.SetFlags(log.Ltime)
	if *peer != "" {
		servePeer(*peer)
		return
	}

	b := &bench{ctx: context.Background(), wcad: *wcad, dir: must(os.MkdirTemp("", "wcad-bench"))}
	defer func() { check(os.RemoveAll(b.dir)) }()
	defer func() {
		for _, daemon := range b.daemons {
			check(daemon.Stop())
		}
	}()
	small := b.newSite(1000)
	for _, part := range []struct {
		name string
		run  func(*site)
	}{
		{"cached", b.cached}, {"nonces", b.nonces}, {"flood", b.flood},
		{"scale", func(small *site) { b.scale(small, b.newSite(*large)) }}, {"feed", func(*site) { b.feed() }},
	} {
		if *only == "" || *only == part.name {
			part.run(small)
		}
	}

	fmt.Printf("%d cores, %s %s/%s\n\n", runtime.NumCPU(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
	fmt.Print("| Measure | Result | Beside | Its result | Ratio | Aim |\n|---|--:|---|--:|--:|--:|\n", &b.table)
}

// check panics, so that the daemons are stopped on the way out.
func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}
