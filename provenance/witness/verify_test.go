package witness

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/gowebpki/jcs"

	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/internal/vectors"
	"github.com/warrant-ca/wcad/provenance"
	"github.com/warrant-ca/wcad/provenance/internal/record"
)

func TestTheHashIsBLAKE3(t *testing.T) {
	var file struct {
		Cases []struct {
			Length int `json:"input_len"`
			Hash   string
		}
	}
	if Check(t, json.Unmarshal(vectors.Read(t, "blake3/test_vectors.json"), &file)); len(file.Cases) == 0 {
		t.Fatal("no cases")
	}
	for _, c := range file.Cases {
		input := make([]byte, c.Length)
		for i := range input {
			input[i] = byte(i % 251)
		}
		if hash(input) != c.Hash[:64] {
			t.Errorf("%d bytes: got %s", c.Length, hash(input))
		}
	}
}

// byTheDraft seals a bundle anew from the draft's text, with another RFC 8785 and
// none of this package's code but the hash. It is also what a forger would do.
func byTheDraft(t *testing.T, dir string) (root string) {
	canonical := func(v any) []byte { return Must(jcs.Transform(Must(json.Marshal(v)))) }
	var transcript map[string]any
	Check(t, json.Unmarshal(read(dir, transcriptFile), &transcript))
	chain := map[float64]string{}
	for list, member := range map[string]string{"entries": "call_hash", "phantom_entries": "entry_hash"} {
		for _, element := range transcript[list].([]any) {
			entry := element.(map[string]any)
			entry[member] = ""
			entry[member] = hash(canonical(entry))
			chain[entry["tool_call_idx"].(float64)] = entry[member].(string) + "\n"
		}
	}
	write(t, dir, transcriptFile, canonical(transcript))
	var lines []byte
	for _, index := range slices.Sorted(maps.Keys(chain)) {
		lines = append(lines, chain[index]...)
	}
	write(t, dir, chainFile, lines)
	return sealByTheDraft(t, dir)
}

func sealByTheDraft(t *testing.T, dir string) (root string) {
	files := map[string]string{}
	for _, name := range strings.Fields("agent_trace.json tool_transcript.json chaos_profile.json drift_report.json hash_chain.txt meta.json") {
		files[name] = hash(read(dir, name))
	}
	manifest := Must(json.Marshal(map[string]any{"files": files, "bundle_hash": hash(Must(json.Marshal(files)))}))
	write(t, dir, "witness_manifest.json", manifest)
	write(t, dir, "witness_root.txt", []byte(hash(manifest)))
	return hash(manifest)
}

func TestAnExportIsTheDraftsBundleAndShowsWhoAnswered(t *testing.T) {
	s, dir := advised(t)
	report := Must(Verify(t.Context(), dir, s.warrants()))
	want := Summary{report.Root, "r1", agent, fmt.Sprintf("%x", sha256.Sum256([]byte(noMail))), 2, 1}
	if !report.OK || report.Summary != want || report.Sources[drugs] != 2 || len(Must(os.ReadDir(dir))) != 8 {
		t.Fatalf("got %+v", report)
	}
	for _, name := range []string{metaFile, traceFile, transcriptFile, chaosFile, driftFile, manifestFile} {
		if !bytes.Equal(Must(jcs.Transform(read(dir, name))), read(dir, name)) {
			t.Errorf("%s is not canonical", name)
		}
	}
	if !bytes.Contains(read(dir, chaosFile), []byte(`"enabled":false`)) || !bytes.Contains(read(dir, traceFile), []byte(`"thought":"look it up"`)) {
		t.Error("faults are on unasked, or the agent's step is missing")
	}
	if _, again := s.export(); again != want || byTheDraft(t, dir) != report.Root {
		t.Error("a second export, or the draft's own steps, give another root")
	}
	if _, _, err := Export(s.dir, Must(Runs(s.dir))[0], dir); err == nil {
		t.Error("an export replaced a bundle")
	}
	wantProblem(t, dir, Options{Expect: strings.Repeat("0", 64)}, "not the one expected")

	advise(t, s.client, "aspirin") // after a final step, the same id opens another run
	if runs := Must(Runs(s.dir)); len(runs) != 2 || runs[1].ID != "r1" || runs[1].Calls != 3 {
		t.Errorf("got %+v", runs)
	}
	if _, again := s.export(); again != want {
		t.Error("the later run changed the earlier")
	}
}

func TestAChangeToAnyByteFailsTheBundleAndNamesItsFile(t *testing.T) {
	s := newSite(t, provenance.Rules{Policy: []byte(noMail)})
	ask(s.client, drugs, "GET /")
	ask(s.client, mail, "POST /")
	dir, _ := s.export()
	for _, entry := range Must(os.ReadDir(dir)) {
		name, original := entry.Name(), read(dir, entry.Name())
		file := Must(os.OpenFile(filepath.Join(dir, name), os.O_WRONLY, 0))
		for i := range original {
			Must(file.WriteAt([]byte{original[i] ^ 1<<(i%8)}, int64(i)))
			report := Must(Verify(t.Context(), dir, Options{}))
			if !slices.ContainsFunc(report.Problems, func(p Problem) bool { return p.File == name }) || report.OK {
				t.Fatalf("%s, byte %d: %v", name, i, report.Problems)
			}
			Must(file.WriteAt(original[i:i+1], int64(i)))
		}
		Check(t, file.Close())
		write(t, dir, name, append(original, ' '))
		wantProblem(t, dir, Options{}, name)
		write(t, dir, name, original)
	}
}

func TestTheEntryThatDiffersIsNamedEvenUnderANewManifest(t *testing.T) {
	_, dir := advised(t)
	lines := strings.SplitAfter(string(read(dir, chainFile)), "\n")
	for _, c := range [][4]string{
		{transcriptFile, "GET /aspirin", "GET /arsenic", "tool_transcript.json, entries[1]: its call_hash"},
		{transcriptFile, "GET /aspirin", `GET "aspirin`, "tool_transcript.json, entries[1]"},
		{transcriptFile, "not in tests", "fine", "phantom_entries[0]: its entry_hash"},
		{transcriptFile, `"Blocked"`, `"Allowed"`, "phantom_entries[0]: its disposition"},
		{chainFile, lines[1], "", "hash_chain.txt, line 2"},
		{chainFile, lines[0] + lines[1], lines[1] + lines[0], "hash_chain.txt, line 1"},
		{chainFile, lines[2], lines[2] + lines[2], "hash_chain.txt, line 4"},
		{metaFile, fmt.Sprintf(`"%x"`, sha256.Sum256([]byte(noMail))), "null", "policy_digest"},
		{metaFile, `"schema_version":4`, `"schema_version":5`, "schema_version"},
		{chainFile, "\n", "\r\n", "copy bundles as binary files"},
		{traceFile, "GET /aspirin", "GET /arsenic", "agent_trace.json, [1].tool_requests[1]: it is not the request of entries[1]"},
		{traceFile, `"tool_name":"mail"`, `"tool_name":"drugs"`, "[1].tool_requests[0]: it is not the request of phantom_entries[0]"},
		{traceFile, `"tool_requests":[]`, `"tool_requests":[{"arguments":{}}]`, "[2].tool_requests[0]: tool_transcript.json has no such call"},
		{traceFile, `"tool_requests":[{`, `"tool_requestz":[{`, "[0]: it lacks the request of entries[0]"},
		{traceFile, string(read(dir, traceFile)), "[]", "it lacks the step of entries[0]"},
		{traceFile, `"action":`, `"action": `, "departs from RFC 8785"},
	} {
		forged := edited(t, dir, c[0], c[1], c[2])
		sealByTheDraft(t, forged)
		wantProblem(t, forged, Options{}, c[3])
	}
}

func TestAnotherWritersSeedTraceAndEmptyFilesAreRead(t *testing.T) {
	_, dir := advised(t)
	dir = edited(t, dir, metaFile, fmt.Sprintf(`"%d"`, Must(parseMeta(read(dir, metaFile))).seed), "18446744073709551615")
	write(t, dir, chaosFile, []byte("{}"))
	write(t, dir, driftFile, nil)
	write(t, dir, traceFile, []byte(`{"steps":["in a form of its own"]}`))
	write(t, dir, transcriptFile, bytes.ReplaceAll(read(dir, transcriptFile), []byte(`"source_id"`), []byte(`"server"`)))
	if report := Must(Verify(t.Context(), dir, Options{Expect: strings.ToUpper(byTheDraft(t, dir))})); !report.OK {
		t.Error(report.Problems)
	}
}

func TestAForgerWhoSealsAgainIsCaughtByTheWarrants(t *testing.T) {
	s, dir := advised(t)
	for _, c := range [][4]string{
		{transcriptFile, "answer 2", "answer 9", "entries[1]: its warrant: it is valid, but for another response"},
		{transcriptFile, "GET /aspirin", "GET /arsenic", "another query"},
		{transcriptFile, `"nonce":"`, `"nonce":"00`, "another nonce"},
		{transcriptFile, "source:drugs", "source:mail", "another source"},
		{transcriptFile, `"tool_name":"drugs"`, `"tool_name":"mail"`, "another tool"},
		{transcriptFile, `"attestation":{"agent_id":"`, `"attestation":{"agent_id":"x`, "bad_signature"},
		{transcriptFile, `"wal":2`, `"wal":2,"summary":"safe"`, "no such member"},
		{metaFile, agent, "urn:agent:other", "another agent"},
	} {
		forged := edited(t, dir, c[0], c[1], c[2])
		write(t, forged, traceFile, bytes.Replace(read(forged, traceFile), []byte(c[1]), []byte(c[2]), 1))
		if byTheDraft(t, forged); !Must(Verify(t.Context(), forged, Options{})).OK {
			t.Errorf("the forgery %q is not even consistent", c[2])
		}
		wantProblem(t, forged, s.warrants(), c[3])
	}
	wantProblem(t, dir, newSite(t, provenance.Rules{}).warrants(), "entries[0]: its warrant")

	recorded, twice := Must(readRecording(dir)), t.TempDir()
	forged := run{meta: recorded.meta}
	forged.addCall(new(*recorded.items[0]))
	forged.addCall(new(*recorded.items[0]))
	Must(forged.save(twice))
	wantProblem(t, twice, s.warrants(), "entries[1]: its warrant: it is also the warrant of an earlier call")
}

func TestAnAnswerWithNoWarrantPassesOnlyIfAllowed(t *testing.T) {
	s := newSite(t, provenance.Rules{})
	ask(s.client, gossip, "GET /")
	dir, _ := s.export()
	options := s.warrants()
	wantProblem(t, dir, options, "no warrant")
	options.AllowUnwarranted = true
	if report := Must(Verify(t.Context(), dir, options)); !report.OK || report.Unwarranted != 1 || !bytes.Contains(read(dir, metaFile), []byte(`"policy_digest":null`)) {
		t.Errorf("got %+v", report)
	}
}

func TestNothingOutsideTheBundleIsRead(t *testing.T) {
	_, dir := advised(t)
	outside := filepath.Join(dir, "..", metaFile)
	Check(t, os.Rename(filepath.Join(dir, metaFile), outside))
	wantProblem(t, dir, Options{}, "meta.json: it is missing")
	Check(t, os.Symlink(outside, filepath.Join(dir, metaFile)))
	wantProblem(t, dir, Options{}, "meta.json: it is a link")
}

func TestOversizeFilesAreRefusedUnread(t *testing.T) {
	_, dir := advised(t)
	Check(t, os.Truncate(filepath.Join(dir, transcriptFile), 2<<30))
	wantProblem(t, dir, Options{}, "tool_transcript.json: it has 2 GiB or more")
	Check(t, os.Truncate(filepath.Join(dir, metaFile), 17<<20))
	wantProblem(t, dir, Options{}, "meta.json: it has more than 16 MiB")
}

func TestAnExportLeavesOnlyItsBundleAndStopsAtARunTooLargeForOne(t *testing.T) {
	s, dir := advised(t)
	if beside := Must(os.ReadDir(filepath.Dir(dir))); len(beside) != 1 {
		t.Errorf("got %v", beside)
	}
	for _, before := range [][2]int64{{maxFileSize, 0}, {0, maxFileSize}} {
		x := exporter{entry: 1, open: map[uint64]*item{}, held: before[0]}
		x.spool = Must(newSpool(t.TempDir()))
		x.spool.size = before[1]
		if err := record.Scan(s.dir, 1, x.take); !errors.Is(err, errTooLarge) {
			t.Errorf("got %v", err)
		}
		Check(t, x.spool.file.Close())
	}
}
