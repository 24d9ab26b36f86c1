package sandbox

import (
	"encoding/json"
	"errors"
	"net"
	"net/http"
	"os"
	"os/exec"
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
	cmd.SysProcAttr = namespaces(unix.CLONE_NEWNET|unix.CLONE_NEWNS|unix.CLONE_NEWPID|unix.CLONE_NEWIPC, 0, 0)
	return supervise(cmd, func() error {
		if err := theirs.Close(); err != nil {
			return err
		}
		return serveDoors(ours, plan.Doors)
	})
}

// namespaces asks for a new user namespace, in which this user has the given ids, and others.
// In a session of its own, a process cannot push keys into the terminal (TIOCSTI)
// for the user's shell to run, nor signal the user's process group.
func namespaces(others uintptr, uid, gid int) *syscall.SysProcAttr {
	return &syscall.SysProcAttr{
		Cloneflags:  unix.CLONE_NEWUSER | others,
		UidMappings: []syscall.SysProcIDMap{{ContainerID: uid, HostID: os.Geteuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{ContainerID: gid, HostID: os.Getegid(), Size: 1}},
		Setsid:      true,
		Pdeathsig:   syscall.SIGKILL,
	}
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
