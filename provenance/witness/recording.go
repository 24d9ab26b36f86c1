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
	trace       []json.RawMessage
	requests    []request // of each item
	sources     []provenance.CatalogEntry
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
			if _, placed := errors.AsType[*Problem](err); !placed {
				err = &Problem{File: file.name, Detail: err.Error()}
			}
			return nil, err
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

func (r *recording) readTrace(data []byte) (err error) {
	r.trace, err = canon.Elements(data)
	return err
}

// traceStep reads a step of the trace, and its calls.
func (r *recording) traceStep(i int) (s provenance.Step, calls []request, _ error) {
	var requests []canon.Object
	o, err := canon.ParseObject(r.trace[i])
	if err == nil {
		err = cmp.Or(canon.Need(o, "role", &s.Role), canon.Need(o, "thought", &s.Thought), canon.Need(o, "action", &s.Action),
			canon.Need(o, "is_final", &s.Final), canon.Need(o, "tool_requests", &requests))
	}
	calls = make([]request, len(requests))
	for j := 0; err == nil && j < len(requests); j++ {
		calls[j], err = parseRequest(requests[j]["arguments"])
	}
	if err != nil {
		return s, nil, &Problem{traceFile, place("", i), err.Error()}
	}
	return s, calls, nil
}
