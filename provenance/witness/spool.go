package witness

import (
	"bufio"
	"errors"
	"os"
)

// A spool keeps an export's answers on disk, as they come in another order than
// they are written in. All are put before any is got.
type spool struct {
	file *os.File
	out  *bufio.Writer
	size int64
}

// An extent is a text's place in a spool. The zero extent is none.
type extent struct{ at, size int64 }

// newSpool takes space in dir, under no name, so that a crash leaves nothing.
func newSpool(dir string) (*spool, error) {
	file, err := os.CreateTemp(dir, ".spool-")
	if err != nil {
		return nil, err
	}
	if err := os.Remove(file.Name()); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return &spool{file: file, out: bufio.NewWriterSize(file, 1<<20)}, nil
}

func (s *spool) put(text []byte) (extent, error) {
	e := extent{s.size, int64(len(text))}
	if s.size += e.size; s.size > maxFileSize {
		return extent{}, errTooLarge
	}
	_, err := s.out.Write(text)
	return e, err
}

func (s *spool) get(e extent) ([]byte, error) {
	if err := s.out.Flush(); err != nil {
		return nil, err
	}
	text := make([]byte, e.size)
	_, err := s.file.ReadAt(text, e.at)
	return text, err
}
