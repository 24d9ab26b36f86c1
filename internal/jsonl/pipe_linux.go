package jsonl

import (
	"io"
	"os"

	"golang.org/x/sys/unix"
)

// WidenPipe lets in, if it is a pipe, hold 1 MiB rather than 64 KiB. A batch is
// what one read returns, and a larger batch is cheaper for each document.
func WidenPipe(in io.Reader) {
	file, ok := in.(*os.File)
	if !ok {
		return
	}
	if conn, err := file.SyscallConn(); err == nil {
		// On anything but a pipe, or past the user's quota, this fails and nothing changes.
		_ = conn.Control(func(fd uintptr) { _, _ = unix.FcntlInt(fd, unix.F_SETPIPE_SZ, 1<<20) })
	}
}
