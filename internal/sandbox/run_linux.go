package sandbox

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"slices"
	"syscall"
	"time"

	"golang.org/x/net/netutil"
	"golang.org/x/sys/unix"
)

// Run runs the plan's command on this process's standard streams, and returns its exit status.
func Run(plan Plan) (int, error) {
	in := inside{Command: plan.Command, Hide: plan.Hide, UID: os.Geteuid(), GID: os.Getegid()}
	for _, door := range plan.Doors {
		in.Doors = append(in.Doors, insideDoor{door.Target.Port(), door.Target.EscapedPath(), door.Variables})
	}
	orders, err := json.Marshal(in)
	if err != nil {
		return 0, err
	}
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	ours, theirs := os.NewFile(uintptr(pair[0]), "sandbox"), os.NewFile(uintptr(pair[1]), "sandbox")
	defer ours.Close()

	cmd := exec.Command("/proc/self/exe", append(slices.Clone(plan.Enter), string(orders))...) //nolint:gosec // this very program
	cmd.ExtraFiles = []*os.File{theirs}
	cmd.SysProcAttr = namespaces(unix.CLONE_NEWNET|unix.CLONE_NEWNS, 0, 0)
	return supervise(cmd, func() error {
		if err := theirs.Close(); err != nil {
			return err
		}
		return serveDoors(ours, plan.Doors)
	})
}

// namespaces asks for a new user namespace, in which this user has the given ids, and others.
func namespaces(others uintptr, uid, gid int) *syscall.SysProcAttr {
	return &syscall.SysProcAttr{
		Cloneflags:  unix.CLONE_NEWUSER | others,
		UidMappings: []syscall.SysProcIDMap{{ContainerID: uid, HostID: os.Geteuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{ContainerID: gid, HostID: os.Getegid(), Size: 1}},
		Pdeathsig:   syscall.SIGKILL,
	}
}

// supervise runs cmd and then started, passes signals on, and returns the status as a shell would.
func supervise(cmd *exec.Cmd, started func() error) (int, error) {
	runtime.LockOSThread() // Pdeathsig follows the thread that started the child
	defer runtime.UnlockOSThread()
	signals := make(chan os.Signal, 4)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
	defer close(signals)
	defer signal.Stop(signals)

	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	if err := cmd.Start(); errors.Is(err, unix.EPERM) || errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EINVAL) {
		return 0, fmt.Errorf("%w: %w", ErrUnsupported, err)
	} else if err != nil {
		return 0, err
	}
	go func() {
		for s := range signals {
			// A terminal sends its interrupt to the whole foreground group by itself.
			if group, err := unix.IoctlGetInt(0, unix.TIOCGPGRP); s != syscall.SIGINT || err != nil || group != unix.Getpgrp() {
				_ = cmd.Process.Signal(s) // it may have ended
			}
		}
	}()
	failure := started()
	if failure != nil {
		_ = cmd.Process.Kill() // it may have ended
	}
	if err := cmd.Wait(); failure != nil || cmd.ProcessState == nil {
		return 0, errors.Join(failure, err)
	}
	if status, ok := cmd.ProcessState.Sys().(syscall.WaitStatus); ok && status.Signaled() {
		return 128 + int(status.Signal()), nil
	}
	return cmd.ProcessState.ExitCode(), nil
}

// serveDoors takes one listening socket for each door, and serves it for the life of the process.
func serveDoors(from *os.File, doors []Door) error {
	control := make([]byte, unix.CmsgSpace(4*len(doors)))
	n, size, _, _, err := unix.Recvmsg(int(from.Fd()), make([]byte, 1), control, unix.MSG_CMSG_CLOEXEC)
	if err != nil || n == 0 {
		return err // with no message, Enter has failed and says why
	}
	messages, err := unix.ParseSocketControlMessage(control[:size])
	if err != nil || len(messages) != 1 {
		return errors.Join(errors.New("the namespace sent no sockets"), err)
	}
	sockets, err := unix.ParseUnixRights(&messages[0])
	for i, socket := range sockets {
		file := os.NewFile(uintptr(socket), "door")
		l, err := net.FileListener(file)
		if err = errors.Join(err, file.Close()); err != nil {
			return err
		}
		server := &http.Server{Handler: doors[i].handler(), ReadHeaderTimeout: time.Minute, IdleTimeout: 2 * time.Minute}
		go server.Serve(netutil.LimitListener(l, 1024)) //nolint:errcheck // it ends with the process
	}
	return err
}
