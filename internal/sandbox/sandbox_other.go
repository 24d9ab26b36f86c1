//go:build !linux

package sandbox

// Run needs Linux.
func Run(Plan) (int, error) { return 0, ErrUnsupported }

// Enter needs Linux.
func Enter(string) (int, error) { return 0, ErrUnsupported }
