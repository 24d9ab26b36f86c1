package sandbox

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// toRun is the descriptor of the socket that leads back to Run.
const toRun = 3

// Enter is the half of Run that is inside the namespaces. It returns the command's exit status.
func Enter(orders string) (int, error) {
	var in inside
	if err := json.Unmarshal([]byte(orders), &in); err != nil || len(in.Command) == 0 {
		return 0, errors.New("this command is for wcad's own use")
	}
	if _, err := unix.GetsockoptInt(toRun, unix.SOL_SOCKET, unix.SO_TYPE); err != nil {
		return 0, errors.New("this command is for wcad's own use")
	}
	if err := raiseLoopback(); err != nil {
		return 0, fmt.Errorf("%w: %w", ErrUnsupported, err)
	}
	if err := unix.Mount("proc", "/proc", "proc", unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOEXEC, ""); err != nil {
		return 0, fmt.Errorf("%w: mounting /proc: %w", ErrUnsupported, err)
	}
	if err := hide(in.Hide); err != nil {
		return 0, err
	}
	variables, err := openDoors(in.Doors)
	if err != nil {
		return 0, err
	}
	cmd := exec.Command(in.Command[0], in.Command[1:]...) //nolint:gosec // the user's own agent
	cmd.Env = append(slices.DeleteFunc(os.Environ(), isProxyVariable), variables...)
	cmd.SysProcAttr = namespaces(0, in.UID, in.GID)
	return supervise(cmd, func() error { return nil })
}

// isProxyVariable finds HTTP_PROXY and its kin, which name a host that is out of reach inside.
func isProxyVariable(variable string) bool {
	name, _, _ := strings.Cut(strings.ToUpper(variable), "=")
	return slices.Contains([]string{"HTTP_PROXY", "HTTPS_PROXY", "ALL_PROXY"}, name)
}

func raiseLoopback() error {
	socket, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	request, err := unix.NewIfreq("lo")
	if err == nil {
		request.SetUint16(unix.IFF_UP)
		err = unix.IoctlIfreq(socket, unix.SIOCSIFFLAGS, request)
	}
	return errors.Join(err, unix.Close(socket))
}

// openDoors listens on each door's own port if it can, so that an address on
// loopback is the same inside as outside. It returns the doors' variables.
func openDoors(doors []insideDoor) (variables []string, _ error) {
	var sockets []int
	for _, door := range doors {
		l, err := net.Listen("tcp", "127.0.0.1:"+cmp.Or(door.Port, "0"))
		if err != nil {
			l, err = net.Listen("tcp", "127.0.0.1:0")
		}
		if err != nil {
			return nil, err
		}
		defer l.Close()
		file, err := l.(*net.TCPListener).File()
		if err != nil {
			return nil, err
		}
		defer file.Close()
		sockets = append(sockets, int(file.Fd()))
		for _, name := range door.Variables {
			variables = append(variables, name+"=http://"+l.Addr().String()+door.Path)
		}
	}
	return variables, errors.Join(unix.Sendmsg(toRun, []byte{0}, unix.UnixRights(sockets...), nil, 0), unix.Close(toRun))
}
