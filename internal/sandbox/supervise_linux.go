package sandbox

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"runtime"

	"golang.org/x/sys/unix"
)

// supervise runs cmd and then started, and returns the status as a shell would.
// cmd has no terminal to signal it, so its process group gets those sent to this process.
func supervise(cmd *exec.Cmd, started func() error) (int, error) {
	runtime.LockOSThread() // Pdeathsig follows the thread that started the child
	defer runtime.UnlockOSThread()
	signals := make(chan os.Signal, 8)
	signal.Notify(signals, unix.SIGINT, unix.SIGQUIT, unix.SIGTERM, unix.SIGHUP, unix.SIGWINCH, unix.SIGTSTP)
	defer close(signals)
	defer signal.Stop(signals)

	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	if err := cmd.Start(); errors.Is(err, unix.EPERM) || errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EINVAL) {
		return 0, fmt.Errorf("%w: %w", ErrUnsupported, err)
	} else if err != nil {
		return 0, err
	}
	child := cmd.Process.Pid
	go func() {
		for s := range signals {
			// Suspended, this process would hand the shell a keyboard that the agent still reads.
			if number, ok := s.(unix.Signal); ok && number != unix.SIGTSTP {
				_ = unix.Kill(-child, number) // it may have ended
			}
		}
	}()
	failure := started()
	if failure != nil {
		_ = cmd.Process.Kill() // it may have ended
	}
	status, err := await(child)
	return status, errors.Join(failure, err, cmd.Process.Release())
}

// await returns a child's status. The first process of a PID namespace also reaps its orphans.
func await(child int) (int, error) {
	wanted := child
	if os.Getpid() == 1 {
		wanted = -1
	}
	for {
		var status unix.WaitStatus
		switch ended, err := unix.Wait4(wanted, &status, 0, nil); {
		case errors.Is(err, unix.EINTR), err == nil && ended != child:
		case err != nil:
			return 0, err
		case status.Signaled():
			return 128 + int(status.Signal()), nil
		default:
			return status.ExitStatus(), nil
		}
	}
}
