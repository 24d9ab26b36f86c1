// Command bench times wcad's signing and verification beside its peers, and
// prints the tables of docs/performance.md. Run it with `make bench`.
package main

import (
	"encoding/json"
	"flag"
	"fmt"
	"log"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"runtime/pprof"
	"slices"
	"strings"

	"github.com/warrant-ca/wcad/internal/curve"
	"github.com/warrant-ca/wcad/internal/curve/ifma"
)

func main() {
	wcad := flag.String("wcad", "", "the `binary` whose verify command is timed")
	only := flag.String("only", "", "run just the rows that match this `regexp`")
	profile := flag.String("cpuprofile", "", "write a profile to this `file`, with the path's name appended")
	path := flag.String("path", "", "time this path alone, and print JSON (the command calls itself so)")
	layer := flag.Bool("layer", false, "time the provenance layer instead")
	runs := flag.Bool("witness", false, "time witness bundles instead")
	flag.Parse()
	log.SetFlags(0)

	if *runs {
		printWitnessTable(*wcad)
		return
	}
	if *layer {
		printLayerTable(*wcad, must(regexp.Compile(*only)), *profile)
		return
	}

	if *path != "" {
		if curve.UsesIFMA() != (*path == "ifma") {
			log.Fatalf("the %s path is not in use: WCAD_IFMA=off is set, or the self-test failed", *path)
		}
		if *profile != "" {
			check(pprof.StartCPUProfile(must(os.Create(*profile + "." + *path))))
			defer pprof.StopCPUProfile()
		}
		check(json.NewEncoder(os.Stdout).Encode(measure(trials(*wcad), must(regexp.Compile(*only)))))
		return
	}

	portable := measurePath("portable", "WCAD_IFMA=off")
	var withIFMA []row
	if ifma.Native() != nil {
		withIFMA = measurePath("ifma")
	}
	fmt.Printf("%s, %d cores, %s %s/%s\n\n", processor(), runtime.NumCPU(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
	printTable(portable, withIFMA)
}

// measurePath starts a process, since each chooses its path once.
func measurePath(path string, env ...string) (rows []row) {
	cmd := exec.Command(must(os.Executable()), slices.Concat(os.Args[1:], []string{"-path", path})...) //nolint:gosec // this very program
	cmd.Env, cmd.Stderr = append(os.Environ(), env...), os.Stderr
	check(json.Unmarshal(must(cmd.Output()), &rows))
	return rows
}

func printTable(portable, withIFMA []row) {
	fmt.Println("| Measure | Beside | Portable: ours / theirs | Ratio | Aim | IFMA: ours / theirs | Ratio | Aim |")
	fmt.Println("|---|---|--:|--:|--:|--:|--:|--:|")
	for i, r := range portable {
		second := "not measured | | " + r.Aim.IFMA.String()
		if withIFMA != nil {
			second = withIFMA[i].cells(r.Aim.IFMA)
		}
		fmt.Printf("| %s | %s | %s | %s |\n", r.Name, r.Beside, r.cells(r.Aim.Portable), second)
	}
	if withIFMA == nil {
		fmt.Println("\nThis processor has no AVX-512 IFMA, so that path was not timed.")
	}
}

func processor() string {
	info, _ := os.ReadFile("/proc/cpuinfo") // absent on other systems
	field := func(name string) string {
		_, rest, _ := strings.Cut(regexp.MustCompile(`(?m)^`+name+`\s*:.*$`).FindString(string(info)), ": ")
		return rest
	}
	if field("model name") == "" {
		return "Unknown processor"
	}
	return fmt.Sprintf("%s (family %s, model %s)", field("model name"), field("cpu family"), field("model"))
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}
