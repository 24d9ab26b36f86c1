package witness

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strconv"

	"github.com/warrant-ca/wcad/provenance"
	"github.com/warrant-ca/wcad/provenance/internal/canon"
	"github.com/warrant-ca/wcad/provenance/internal/chaos"
	"github.com/warrant-ca/wcad/warrant"
)

// A recording is a bundle as a replay reads it. It is not verified: what has been
// changed in it shows as drift from the root that it states.
type recording struct {
	run
	root        string
	hashes      map[string]string // as the manifest states them
	profileSeed uint64
	trace       []tracedStep
	requests    []request // of each item
	sources     []provenance.CatalogEntry
}

type tracedStep struct {
	provenance.Step
	calls []request
}

func readRecording(dir string) (*recording, error) {
	root, err := os.OpenRoot(dir)
	if err != nil {
		return nil, err
	}
	defer root.Close()
	r := new(recording)
	for _, file := range []struct {
		name  string
		parse func([]byte) error
	}{
		{metaFile, r.readMeta}, {chaosFile, r.readProfile}, {transcriptFile, r.readTranscript}, {traceFile, r.readTrace},
		{manifestFile, func(data []byte) (err error) { r.hashes, err = parseManifest(data); return err }},
		{rootFile, func(data []byte) error { r.root = statedRoot(data); return nil }},
	} {
		data, err := folder{root}.read(file.name)
		if err != nil {
			return nil, err
		}
		if err := file.parse(data); err != nil {
			return nil, problemIn(file.name, err)
		}
	}
	return r, nil
}

func (r *recording) readMeta(data []byte) (err error) {
	if o, _ := canon.ParseObject(data); o["witnessed"] != nil {
		return errors.New("this is the reference implementation's format, which can be verified but not replayed")
	}
	r.meta, err = parseMeta(data)
	return err
}

func (r *recording) readProfile(data []byte) error {
	o, err := canon.ParseObject(data)
	if err != nil {
		return err
	}
	if string(o["schedule_version"]) != strconv.Itoa(chaos.Version) {
		return fmt.Errorf("its schedule_version is not %d, so its faults cannot be drawn again", chaos.Version)
	}
	return cmp.Or(readSeed(o, &r.profileSeed), canon.Need(o, "rates", &r.rates), r.rates.Check())
}

func (r *recording) readTranscript(data []byte) (err error) {
	var problem *Problem
	if r.items, _, problem = parseTranscript(data); problem != nil {
		return problem
	}
	r.requests = make([]request, len(r.items))
	sources := map[warrant.SourceID]int{}
	for i, it := range r.items {
		if r.requests[i], err = parseRequest(it.request); err == nil && it.response != nil && canon.JCS.Check(it.response) != nil {
			it.response, err = canon.JCS.Of(it.response)
		}
		if err != nil {
			return &Problem{transcriptFile, it.place(), "it cannot be replayed: " + err.Error()}
		}
		r.noteSource(r.requests[i], it, sources)
	}
	return nil
}

func (r *recording) readTrace(data []byte) error {
	return canon.Each(data, func(i int, text json.RawMessage) error {
		s, calls, err := parseStep(text)
		requests := make([]request, len(calls))
		for j := 0; err == nil && j < len(calls); j++ {
			requests[j], err = parseRequest(calls[j]["arguments"])
		}
		if err != nil {
			return &Problem{traceFile, place("", i), err.Error()}
		}
		r.trace = append(r.trace, tracedStep{s, requests})
		return nil
	})
}
