package e2e

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/internal/softhsm"
	"github.com/warrant-ca/wcad/internal/vectors"
	"github.com/warrant-ca/wcad/provenance"
	"github.com/warrant-ca/wcad/warrant"
)

func TestGateway(t *testing.T) {
	runLayerScripts(t, "testdata/gateway", map[string]func(*testscript.TestScript, bool, []string){
		"call": callLayer, "crash": crash, "metric": awaitMetric,
	})
}

// runLayerScripts runs a folder of scripts that start layers, which may also use the commands in own.
func runLayerScripts(t *testing.T, dir string, own map[string]func(*testscript.TestScript, bool, []string)) {
	t.Helper()
	module, examples := Must(softhsm.FindModule()), Must(filepath.Abs("../../examples"))
	commands := scriptCommands()
	commands["api"], commands["certify"], commands["ready"] = serveAPI, certify, ready
	maps.Copy(commands, own)
	testscript.Run(t, testscript.Params{
		Dir:                 dir,
		RequireExplicitExec: true,
		Cmds:                commands,
		Setup: func(env *testscript.Env) error {
			env.Setenv("MODULE", module)
			env.Setenv("EXAMPLES", examples)
			env.Setenv("GORACE", "atexit_sleep_ms=0 halt_on_error=1")
			return nil
		},
		Condition: func(name string) (bool, error) {
			switch name {
			case "npm": // make test installs the packages; CI must not go without
				_, err := os.Stat(filepath.Join(examples, "node_modules"))
				return err == nil || os.Getenv("CI") != "", nil
			case "netns":
				return exec.Command("unshare", "--map-root-user", "--net", "--pid", "--fork", "--mount-proc", "true").Run() == nil, nil
			}
			return false, errors.New("unknown condition")
		},
	})
}

func TestTheKnownAnswerLogVerifies(t *testing.T) {
	out, err := exec.Command("wcad", "log", "verify", "--root", vectors.Path(t, "wca/root.json"), "--offline", "--json", vectors.Path(t, "wca/log.jsonl")).Output()
	var verdict struct {
		OK                 bool
		Entries, Warranted int
	}
	Check(t, errors.Join(err, json.Unmarshal(out, &verdict)))
	if !verdict.OK || verdict.Entries != 4 || verdict.Warranted != 2 {
		t.Errorf("got %s", out)
	}
}

// serveAPI starts an HTTP API that knows nothing of warrants, and puts its URL in a variable.
func serveAPI(ts *testscript.TestScript, negated bool, args []string) {
	usage(ts, negated, len(args) == 1, "api VARIABLE")
	var mu sync.Mutex
	var note []byte
	mux := http.NewServeMux()
	mux.HandleFunc("GET /interactions", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "major interaction") })
	mux.HandleFunc("GET /whoami", func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, "%s, key of %d bytes", args[0], len(r.Header.Get("X-Api-Key")))
	})
	mux.HandleFunc("/note", func(w http.ResponseWriter, r *http.Request) {
		mu.Lock()
		defer mu.Unlock()
		if r.Method == http.MethodPut {
			note, _ = io.ReadAll(r.Body)
		}
		_, _ = w.Write(note)
	})
	server := httptest.NewServer(mux)
	ts.Defer(server.Close)
	ts.Setenv(args[0], server.URL)
}

// certify makes FOLDER.key, has the trial CA certify it, and leaves the certificate in FOLDER.
func certify(ts *testscript.TestScript, negated bool, args []string) {
	usage(ts, negated, len(args) >= 2, "certify SOURCE FOLDER [KEYGEN FLAG...]")
	id, folder := args[0], args[1]
	ts.Check(ts.Exec("wcad", append([]string{"source", "keygen", "--key", folder + ".key", "--source-id", id, "--csr", folder + ".csr"}, args[2:]...)...))
	enroll := strings.Fields("enroll --domain pharmacology --organization Agency --basis Mandate --source-id " + id + " --csr " + folder + ".csr --out " + folder)
	if key := ts.Getenv("ENDORSE"); key != "" {
		enroll = append(enroll, "--endorse-with", key)
	}
	exits(ts, false, append([]string{"3", "wcad"}, enroll...))
	ts.Check(ts.Exec("wcad", "approve", strings.TrimSpace(ts.ReadFile("stdout")), "--evidence", "Checked"))
	ts.Check(ts.Exec("wcad", enroll...))
}

// ready waits for a server to write its address, and puts that in a variable.
func ready(ts *testscript.TestScript, negated bool, args []string) {
	usage(ts, negated, len(args) == 2, "ready VARIABLE FILE")
	await(ts, false, args[1:])
	ts.Setenv(args[0], strings.TrimSpace(ts.ReadFile(args[1])))
}

// awaitMetric waits until a server's metrics match a pattern.
func awaitMetric(ts *testscript.TestScript, negated bool, args []string) {
	usage(ts, negated, len(args) == 2, "metric URL PATTERN")
	pattern := regexp.MustCompile("(?m)" + args[1])
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(50 * time.Millisecond) {
		if fetch(ts, false, []string{args[0] + "/metrics", "metrics.txt"}); pattern.MatchString(ts.ReadFile("metrics.txt")) {
			return
		}
		if time.Now().After(deadline) {
			ts.Fatalf("no match for %s in\n%s", args[1], ts.ReadFile("metrics.txt"))
		}
	}
}

// callLayer prints the status and body of POST /v1/call, and matches them against
// a text. With -until it asks again, with a new nonce, until they match.
func callLayer(ts *testscript.TestScript, negated bool, args []string) {
	until := len(args) > 0 && args[0] == "-until"
	if until {
		args = args[1:]
	}
	usage(ts, negated, len(args) == 3 || len(args) == 4, "call [-until] SOURCE QUERY WANTED [NONCE]")
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(50 * time.Millisecond) {
		nonce := append(args, fmt.Sprintf("%x", rand.Text()))[3]
		body := Must(json.Marshal(map[string]string{"source_id": "urn:wca:source:" + args[0], "query": strings.ReplaceAll(args[1], `\n`, "\n"), "nonce": nonce}))
		request := Must(http.NewRequest(http.MethodPost, ts.Getenv("WCAD_GATEWAY_URL")+"/v1/call", bytes.NewReader(body)))
		request.Header.Set("Authorization", "Bearer "+ts.Getenv("WCAD_GATEWAY_TOKEN"))
		response, err := http.DefaultClient.Do(request)
		ts.Check(err)
		got := fmt.Sprintf("%d %s", response.StatusCode, Must(io.ReadAll(response.Body)))
		ts.Check(response.Body.Close())
		if strings.Contains(got, args[2]) {
			fmt.Fprint(ts.Stdout(), got)
			return
		}
		if !until || time.Now().After(deadline) {
			ts.Fatalf("got %s, want %s", got, args[2])
		}
	}
}

// crash starts a layer in the folder "layer" again and again, and kills it while
// agents are calling. The log must then hold all that they were given.
func crash(ts *testscript.TestScript, negated bool, args []string) {
	usage(ts, negated, len(args) > 0, "crash GATEWAY FLAG...")
	given := map[uint64][]byte{}
	var spent provenance.Request
	for round := range 4 {
		layer := exec.Command("wcad", append([]string{"gateway", "--dir", "layer"}, args...)...)
		layer.Dir, layer.Env = ts.MkAbs("."), []string{"WCAD_PUBLIC_URL=" + ts.Getenv("WCAD_PUBLIC_URL")}
		ts.Check(errors.Join(os.RemoveAll(ts.MkAbs("layer/url")), layer.Start()))
		ts.Defer(func() { _ = layer.Process.Kill() })
		ready(ts, false, []string{"URL", "layer/url"})
		client := &provenance.Client{URL: ts.Getenv("URL"), Token: ts.Getenv("WCAD_GATEWAY_TOKEN")}
		if _, err := client.Call(context.Background(), spent); round > 0 && !errors.Is(err, provenance.ReplayedNonce) {
			ts.Fatalf("a nonce from before the kill: %v", err)
		}
		var mu sync.Mutex
		var agents sync.WaitGroup
		enough := len(given) + 40 + 13*round
		for range 8 {
			agents.Go(func() {
				for {
					request := provenance.NewRequest("urn:wca:source:drugs", []byte("GET /interactions"))
					d, err := client.Call(context.Background(), request)
					if err != nil {
						return
					}
					mu.Lock()
					if given[d.SequenceNumber], spent = d.Certificate.Attestation.Signature, request; len(given) >= enough {
						_ = layer.Process.Kill()
					}
					mu.Unlock()
				}
			})
		}
		agents.Wait()
		if _, _ = layer.Process.Kill(), layer.Wait(); len(given) < enough {
			ts.Fatalf("calls failed before the kill")
		}
	}
	ts.Check(ts.Exec("wcad", "log", "export", "--dir", "layer"))
	for line := range strings.Lines(ts.ReadFile("stdout")) {
		var e warrant.LogEntry
		if ts.Check(e.UnmarshalJSON([]byte(line))); bytes.Equal(given[e.SequenceNumber], e.Signature) {
			delete(given, e.SequenceNumber)
		}
	}
	if len(given) > 0 {
		ts.Fatalf("the log lost %d delivered calls", len(given))
	}
}

func TestTheLayerLinksNoPartOfTheCAAndNoKeystore(t *testing.T) {
	list := exec.Command("go", "list", "-deps", "../../provenance/...")
	list.Env = append(os.Environ(), "CGO_ENABLED=0")
	dependencies := string(Must(list.Output()))
	for _, unwanted := range []string{"wcad/ca\n", "wcad/internal/store", "wcad/internal/keystore", "pkcs11", "runtime/cgo"} {
		if strings.Contains(dependencies, unwanted) {
			t.Errorf("it depends on %s", unwanted)
		}
	}
}
