//go:build !unix

package journal

import (
	"errors"
	"io"
)

// Lock fails: without flock, a second writer could not be kept out.
func Lock(string) (io.Closer, error) { return nil, errors.New("a layer's log needs a Unix system") }
