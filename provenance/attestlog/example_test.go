package attestlog_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"

	"github.com/warrant-ca/wcad/provenance"
	"github.com/warrant-ca/wcad/provenance/attestlog"
)

func Example() {
	dir := must(os.MkdirTemp("", "layer"))
	defer func() { _ = os.RemoveAll(dir) }()
	logOneCall(dir)

	var export strings.Builder
	if err := attestlog.Export(dir, &export); err != nil {
		panic(err)
	}
	// A log that holds warrants also needs Options.Trust, with the root.
	report := must(attestlog.Verify(context.Background(), strings.NewReader(export.String()), attestlog.Options{}))
	fmt.Println(report.OK(), report.Entries)

	changed := strings.ReplaceAll(export.String(), "major", "minor")
	report = must(attestlog.Verify(context.Background(), strings.NewReader(changed), attestlog.Options{}))
	fmt.Println(report.OK(), report.Fault.SequenceNumber, report.Fault.Reason)
	// Output:
	// true 2
	// false 2 bad_entry_hash
}

func logOneCall(dir string) {
	drugs := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "major interaction") }))
	defer drugs.Close()
	token := must(provenance.AddPrincipal(dir, provenance.Principal{ID: "urn:agent:advisor", Role: provenance.RoleAgent}))
	layer := must(provenance.Open(context.Background(), provenance.Config{
		Dir: dir, Level: provenance.WAL1, Routes: []provenance.Route{{SourceID: "urn:wca:source:drugs", URL: drugs.URL}},
	}))
	defer layer.Close()
	must(layer.As(token).Call(context.Background(), provenance.NewRequest("urn:wca:source:drugs", []byte("GET /interactions"))))
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}
