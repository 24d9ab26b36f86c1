package attestlog

import (
	"errors"
	"testing"

	"github.com/warrant-ca/wcad/provenance/internal/record"
	"github.com/warrant-ca/wcad/warrant"
)

func TestUnansweredRequestsAreBoundedAndTheForgottenFailClosed(t *testing.T) {
	var rs requests
	var last uint64
	follow := func(c record.Context) error {
		last++
		return rs.follow(&entry{LogResult: warrant.LogResult{Entry: &warrant.LogEntry{SequenceNumber: last}}, context: c}, 1)
	}
	for range 2*generation + 1 {
		if err := follow(record.Context{Event: record.Request}); err != nil {
			t.Fatal(err)
		}
	}
	if err := follow(record.Context{Event: record.Delivered, Request: generation + 1}); err != nil {
		t.Errorf("a request that is due to be kept: %v", err)
	}
	if err := follow(record.Context{Event: record.Delivered, Request: 1}); !errors.Is(err, Unrequested) {
		t.Errorf("a request that is due to be forgotten: %v", err)
	}
}
