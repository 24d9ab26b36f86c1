package vaulttest

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"
	"time"
)

// A dev server prints these two lines once it is ready.
var devBanner = regexp.MustCompile(`(?s)Unseal Key: (\S+).*Root Token: (\S+)\s`)

// startDevServer runs `vault server -dev`, or OpenBao's like, until the test ends.
func startDevServer(t *testing.T, program string) *Server {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	address := listener.Addr().String()
	if err := listener.Close(); err != nil {
		t.Fatal(err)
	}
	home := t.TempDir()
	log, err := os.Create(filepath.Join(home, "log"))
	if err != nil {
		t.Fatal(err)
	}
	defer log.Close()

	cmd := exec.Command(program, "server", "-dev", "-dev-no-store-token", "-dev-listen-address="+address) //nolint:gosec // the program is vault or bao, from PATH
	cmd.Env, cmd.Stdout, cmd.Stderr = []string{"HOME=" + home, "PATH=" + os.Getenv("PATH")}, log, log
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		_ = cmd.Process.Kill() // it may have ended already
		_ = cmd.Wait()         // reports the kill
	})

	s := &Server{Address: "http://" + address, t: t, client: &http.Client{Timeout: time.Minute}}
	for deadline := time.Now().Add(time.Minute); s.RootToken == ""; time.Sleep(50 * time.Millisecond) {
		output, err := os.ReadFile(log.Name())
		if found := devBanner.FindSubmatch(output); found != nil {
			s.unsealKey, s.RootToken = string(found[1]), string(found[2])
		} else if err != nil || time.Now().After(deadline) {
			t.Fatalf("%s did not start: %v\n%s", program, err, output)
		}
	}
	s.Write("sys/mounts/transit", `{"type":"transit"}`)
	s.Write("sys/mounts/kv", `{"type":"kv","options":{"version":"1"}}`)
	s.Write("sys/auth/approle", `{"type":"approle"}`)
	s.Write("sys/policies/acl/wcad", fmt.Sprintf(`{"policy":%q}`, Policy))
	return s
}
