package witness

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"testing"

	"lukechampine.com/blake3"

	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/internal/vectors"
)

const referenceRoot = "024e1ad714b4aec76613315d90c0530e0e3cc654c6ee7e7bebb04789996cbed9"

// relist makes a reference bundle's manifest fit its files again.
func relist(t *testing.T, dir string) string {
	var manifest map[string]any
	Check(t, json.Unmarshal(read(dir, manifestFile), &manifest))
	hashes, all := manifest["artifact_hashes"].(map[string]any), "COGITATOR:BUNDLE:V1\n"
	for _, name := range slices.Sorted(maps.Keys(hashes)) {
		hashes[name] = fmt.Sprintf("%x", sha256.Sum256(read(dir, name)))
		all += fmt.Sprintf("%s\x00%s\n", name, hashes[name])
	}
	manifest["bundle_hash"] = fmt.Sprintf("%x", sha256.Sum256([]byte(all)))
	write(t, dir, manifestFile, Must(json.Marshal(manifest)))
	return dir
}

func TestTheReferenceImplementationsBundleVerifies(t *testing.T) {
	dir := vectors.Path(t, "cogitator/replay/run_0000")
	if report := Must(Verify(t.Context(), dir, Options{Expect: referenceRoot})); !report.OK || report.Format != Reference || report.Calls != 50 {
		t.Fatalf("got %+v", report)
	}
	wantProblem(t, edited(t, dir, "nix_provenance.json", "off", "on"), Options{}, "nix_provenance.json: its hash")
	wantProblem(t, edited(t, dir, chainFile, "agent[3]", "agent[4]"), Options{}, "hash_chain.txt: its hash")
	wantProblem(t, edited(t, dir, manifestFile, `"bundle_hash":"b`, `"bundle_hash":"c`), Options{}, "bundle_hash")
	wantProblem(t, edited(t, dir, manifestFile, `"nix_provenance.json":`, `"../nix_provenance.json":`), Options{}, "not the name of a file")
	wantProblem(t, edited(t, dir, manifestFile, `"meta_json":"`, `"meta_json":"../`), Options{}, "meta_json must be")
	for _, c := range [][4]string{
		{transcriptFile, `"hash":"1d9f`, `"hash":"2d9f`, "tool_transcript.json, entries[0]: it is not what line 52"},
		{traceFile, "task 7", "task 8", "agent_trace.json, [7]: it is not what line 8"},
		{metaFile, `"seed":42`, `"seed":43`, "witness_root.txt"},
		{metaFile, `"seed":42`, `"seed":42.5`, "whole number"},
		{transcriptFile, `"step":49`, `"step":51`, "entries[49]: its step"},
		{transcriptFile, `"tool_call_idx":49`, `"tool_call_idx":50`, "entries[49]: its tool_call_idx"},
		{traceFile, `"step":1,`, `"step":0,`, "[1]: its step"},
	} {
		wantProblem(t, relist(t, edited(t, dir, c[0], c[1], c[2])), Options{}, c[3])
	}
}

// The reference's bundle has no phantom, error or fault, so their events are spelt out here.
func TestTheReferenceRootCoversPhantomsErrorsAndFaults(t *testing.T) {
	dir := edited(t, vectors.Path(t, "cogitator/replay/run_0000"), metaFile, "", "")
	write(t, dir, metaFile, []byte(`{"witnessed":{"seed":18446744073709551615},"provenance":{}}`))
	write(t, dir, traceFile, []byte(`[{"step":3,"role":"r","thought":"t","action":"a","tool_requests":[],"is_final":true}]`))
	write(t, dir, transcriptFile, []byte(`{"entries":[{"step":3,"tool_call_idx":1,"tool_name":"B","request":{},
"outcome":{"kind":"err","error":{"error_kind":"timeout","message":null},"simulated_latency_ms":5},"fault":{"kind":"timeout","domain":"d","timeout_ms":9}}],
"phantom_entries":[{"step":3,"tool_call_idx":0,"tool_name":"A","request":{},"disposition":"blocked","rule_id":null,"reason":"no"}]}`))
	h := blake3.Sum256([]byte(`COGITATOR/WITNESS/V1/INIT{"seed":18446744073709551615}`))
	for _, event := range []string{
		`{"action":"a","is_final":true,"role":"r","step":3,"thought":"t","tool_requests":[]}`,
		`{"disposition":"blocked","reason":"no","request":{},"step":3,"tool_call_idx":0,"tool_name":"a"}`,
		`{"fault":{"domain":"d","kind":"timeout"},"outcome":{"error":{"error_kind":"timeout"}},"request":{},"step":3,"tool_call_idx":1,"tool_name":"b"}`,
	} {
		h = blake3.Sum256(fmt.Appendf(nil, "COGITATOR/WITNESS/V1/STEP%s|LENGTH|%s|CONTENT|%s", h, []byte{7: byte(len(event))}, event))
	}
	write(t, dir, rootFile, fmt.Appendf(nil, "%x\n", h))
	if report := Must(Verify(t.Context(), relist(t, dir), Options{})); !report.OK || report.Phantoms != 1 {
		t.Errorf("got %+v", report)
	}
}
