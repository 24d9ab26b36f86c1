package warrant_test

import (
	"bytes"
	"encoding/json"
	"testing"
	"time"

	"github.com/warrant-ca/wcad/internal/vectors"
	"github.com/warrant-ca/wcad/warrant"
)

func TestKnownAnswersGetTheirVerdicts(t *testing.T) {
	var file struct {
		JudgedAt time.Time `json:"judged_at"`
		Cases    []struct {
			Name, Serial      string
			Reason            warrant.Reason
			Warrant           json.RawMessage
			AttestationDigest string `json:"attestation_digest"`
			CertificateDigest string `json:"certificate_digest"`
		}
	}
	var root warrant.WCACertificate
	check(t, json.Unmarshal(vectors.Read(t, "wca/cases.json"), &file))
	check(t, json.Unmarshal(vectors.Read(t, "wca/root.json"), &root))
	verifier := offline(t, file.JudgedAt, root)

	var documents [][]byte
	for _, tc := range file.Cases {
		documents = append(documents, tc.Warrant)
	}
	if len(documents) == 0 {
		t.Fatal("no cases")
	}
	for i, result := range verifier.VerifyJSON(t.Context(), documents) {
		tc := file.Cases[i]
		if warrant.ReasonOf(result.Err) != tc.Reason || (result.Err == nil) != (tc.Reason == "") {
			t.Errorf("%s: got %v, want %q", tc.Name, result.Err, tc.Reason)
		}
		if result.Err != nil {
			continue
		}
		source := result.Certificate.Credential.Source()
		got := [...]string{result.Certificate.Attestation.Digest().String(), source.Digest().String(), source.Serial().String()}
		if want := [...]string{tc.AttestationDigest, tc.CertificateDigest, tc.Serial}; got != want {
			t.Errorf("%s: digests and serial are %v, want %v", tc.Name, got, want)
		}
	}
}

func TestKnownLogEntriesHashAndEncodeAsPublished(t *testing.T) {
	var previous warrant.Digest
	for line := range bytes.Lines(vectors.Read(t, "wca/log.jsonl")) {
		var entry warrant.LogEntry
		check(t, json.Unmarshal(line, &entry))
		if digest, err := entry.Digest(); err != nil || digest != entry.EntryHash || entry.PreviousHash != previous {
			t.Errorf("entry %d: digest %s, %v; want %s", entry.SequenceNumber, digest, err, entry.EntryHash)
		}
		if encoded, err := entry.MarshalJSON(); err != nil || !bytes.Equal(encoded, bytes.TrimSpace(line)) {
			t.Errorf("entry %d encodes as %s, %v", entry.SequenceNumber, encoded, err)
		}
		previous = entry.EntryHash
	}
	if previous == (warrant.Digest{}) {
		t.Fatal("no entries")
	}
}
