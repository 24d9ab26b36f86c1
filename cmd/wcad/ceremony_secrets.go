package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/warrant-ca/wcad/ceremony"
	"github.com/warrant-ca/wcad/internal/textfile"
)

// sshKeyFlags say where a person's private SSH key is.
type sshKeyFlags struct{ path, passphraseFile string }

func (f *sshKeyFlags) add(cmd *cobra.Command, whose string) {
	cmd.Flags().StringVar(&f.path, "ssh-key", "", whose+" private SSH key `file` (default ~/.ssh/id_ed25519, or else id_rsa)")
	cmd.Flags().StringVar(&f.passphraseFile, "passphrase-file", "", "a `file` that holds the key's passphrase, in place of typing it")
	settings(cmd, "ssh-key")
}

// unlock reads the key. A passphrase that is typed gets three tries.
func (f *sshKeyFlags) unlock(cmd *cobra.Command) (*ceremony.Key, error) {
	path, err := f.find()
	if err != nil {
		return nil, err
	}
	for tries := 1; ; tries++ {
		key, err := ceremony.ReadKey(path, func() ([]byte, error) {
			if f.passphraseFile == "" {
				return askUnseen(cmd, "Passphrase for "+plain(path)+": ")
			}
			passphrase, err := textfile.ReadSecret(f.passphraseFile)
			return []byte(passphrase), err
		})
		if !errors.Is(err, ceremony.ErrRefused) || f.passphraseFile != "" || tries == 3 {
			return key, ceremonyVerdict(err)
		}
		note(cmd, "That passphrase is wrong.")
	}
}

func (f *sshKeyFlags) find() (string, error) {
	if f.path != "" {
		return f.path, nil
	}
	if home, err := os.UserHomeDir(); err == nil {
		for _, name := range []string{"id_ed25519", "id_rsa"} {
			path := filepath.Join(home, ".ssh", name)
			if _, err := os.Stat(path); err == nil {
				return path, nil
			}
		}
	}
	return "", errors.New("~/.ssh holds neither id_ed25519 nor id_rsa; name your private key with --ssh-key")
}

// askUnseen reads a line from the terminal without showing it.
func askUnseen(cmd *cobra.Command, prompt string) ([]byte, error) {
	terminal := os.Stdin
	if tty, err := os.OpenFile("/dev/tty", os.O_RDWR, 0); err == nil {
		defer tty.Close()
		terminal = tty
	}
	fd := int(terminal.Fd())
	state, err := term.GetState(fd)
	if err != nil {
		return nil, errors.New("the key has a passphrase, and there is no terminal to ask on; give --passphrase-file")
	}
	// An interrupt must not leave the terminal with its echo off.
	ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt)
	defer stop()
	type line struct {
		text []byte
		err  error
	}
	typed := make(chan line, 1)
	fmt.Fprint(cmd.ErrOrStderr(), prompt)
	defer fmt.Fprintln(cmd.ErrOrStderr())
	go func() {
		text, err := term.ReadPassword(fd)
		typed <- line{text, err}
	}()
	select {
	case l := <-typed:
		return l.text, l.err
	case <-ctx.Done():
		return nil, errors.Join(errors.New("interrupted"), term.Restore(fd, state))
	}
}

// readPaperShare reads a paper share from a file or, for "-", from in.
func readPaperShare(cmd *cobra.Command, path string, in *bufio.Reader) (*ceremony.Share, error) {
	var text []byte
	var err error
	switch {
	case path != "-":
		text, err = textfile.Read(path, maxCeremonyInput)
	case term.IsTerminal(int(os.Stdin.Fd())):
		return typePaperShare(cmd)
	default:
		text, err = textfile.ReadAll(in, maxCeremonyInput)
	}
	if errors.Is(err, os.ErrNotExist) {
		// The argument is left out: it may be the share itself.
		return nil, errors.New("--paper names no file that exists; give a file, or - to type the share")
	} else if err != nil {
		return nil, err
	}
	return ceremony.ParsePaper(string(text))
}

// typePaperShare reads lines until they make a share, or until an empty one.
func typePaperShare(cmd *cobra.Command) (*ceremony.Share, error) {
	note(cmd, "Type the four lines of your share. They are not shown. An empty line ends early.")
	var text strings.Builder
	for n := 1; ; n++ {
		line, err := askUnseen(cmd, fmt.Sprintf("Line %d: ", n))
		if err != nil && !errors.Is(err, io.EOF) {
			return nil, err
		}
		text.Write(append(line, '\n'))
		if share, err := ceremony.ParsePaper(text.String()); err == nil || len(line) == 0 || n == 4 {
			return share, err
		}
	}
}
