package witness_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"

	"github.com/warrant-ca/wcad/provenance"
	"github.com/warrant-ca/wcad/provenance/witness"
	"github.com/warrant-ca/wcad/warrant"
)

const noMail = `schema_version = 1
rules = [{id = "no-mail", tool_pattern = "mail", verdict = "block"}]`

func Example() {
	dir := must(os.MkdirTemp("", "layer"))
	defer func() { _ = os.RemoveAll(dir) }()
	runAgent(dir)

	bundle := filepath.Join(dir, "run_ticket-42")
	exported, _, err := witness.Export(dir, must(witness.Runs(dir))[0], bundle)
	if err != nil {
		fmt.Println(err)
		return
	}

	// A counterparty has the bundle, and the root from elsewhere.
	report := must(witness.Verify(context.Background(), bundle, witness.Options{Expect: exported.Root}))
	fmt.Println(report.OK, report.RunID, report.Calls, "allowed,", report.Phantoms, "stopped")

	// What would the run have been without the policy?
	replay := must(witness.Open(bundle, witness.Terms{}))
	replay.Trace()
	for _, issue := range must(replay.Finish("")).Issues {
		fmt.Println(issue.Kind)
	}
	// Output:
	// true ticket-42 1 allowed, 1 stopped
	// policy_digest_mismatch
	// verdict_mismatch
}

// runAgent makes two calls through a layer, of which the policy blocks the second.
func runAgent(dir string) {
	api := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { must(io.WriteString(w, "an answer")) }))
	defer api.Close()
	const drugs, mail warrant.SourceID = "urn:wca:source:drugs", "urn:wca:source:mail"
	layer := must(provenance.Open(context.Background(), provenance.Config{
		Dir: dir, Level: provenance.WAL1, Rules: provenance.Rules{Policy: []byte(noMail)},
		Routes: []provenance.Route{{SourceID: drugs, URL: api.URL}, {SourceID: mail, URL: api.URL}},
	}))
	defer layer.Close()
	agent := layer.As(must(provenance.AddPrincipal(dir, provenance.Principal{ID: "urn:agent:advisor", Role: provenance.RoleAgent})))
	for _, source := range []warrant.SourceID{drugs, mail} {
		request := provenance.NewRequest(source, []byte("GET /"))
		request.Run = "ticket-42"
		_, _ = agent.Call(context.Background(), request) // the log has the outcome
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}
