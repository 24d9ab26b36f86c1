package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/internal/jsonl"
	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/internal/textfile"
	"github.com/warrant-ca/wcad/warrant"
)

// openInput opens the one file in args, or standard input for none or "-".
func openInput(cmd *cobra.Command, args []string) (io.ReadCloser, error) {
	if len(args) == 0 || args[0] == "-" {
		return io.NopCloser(cmd.InOrStdin()), nil
	}
	return os.Open(args[0])
}

// readInput reads a text file, or standard input for "-".
func readInput(cmd *cobra.Command, path string, limit int) ([]byte, error) {
	if path == "-" {
		return textfile.ReadAll(cmd.InOrStdin(), limit)
	}
	return textfile.Read(path, limit)
}

func readCSR(cmd *cobra.Command, path string) (*pki.CSR, error) {
	text, err := readInput(cmd, path, pki.MaxCSRSize)
	if err != nil {
		return nil, unfit(err)
	}
	csr, err := pki.ParseCSR(text)
	if err != nil {
		return nil, refused(fmt.Errorf("%s: %w", path, err))
	}
	return csr, nil
}

// eachBatch calls f with the JSON documents of the input as they arrive.
func eachBatch(cmd *cobra.Command, args []string, limits warrant.Limits, f func([]jsonl.Document) error) error {
	in, err := openInput(cmd, args)
	if err != nil {
		return err
	}
	defer in.Close()
	for documents := jsonl.NewReader(in, limits.MaxDocument()); ; {
		batch, err := documents.Next()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return unfit(err)
		}
		if err := f(batch); err != nil {
			return err
		}
	}
}

func errTooLong(limits warrant.Limits) error {
	return fmt.Errorf("%w: it takes more than %d bytes", warrant.TooLarge, limits.MaxDocument())
}

func limitFlags(cmd *cobra.Command, limits *warrant.Limits) {
	const most = 1 << 30 // a field's length must fit its 4-byte prefix
	for _, flag := range []struct {
		into        *int
		name, usage string
	}{
		{&limits.MaxQuery, "max-query", "largest query, in bytes (default 1 MiB)"},
		{&limits.MaxResponse, "max-response", "largest response, in bytes (default 16 MiB)"},
		{&limits.MinNonce, "min-nonce", "shortest nonce, in bytes (default 16)"},
		{&limits.MaxNonce, "max-nonce", "longest nonce, in bytes (default 64)"},
		{&limits.MaxDepth, "max-depth", "deepest nesting of JSON (default 64)"},
	} {
		cmd.Flags().Func(flag.name, flag.usage, func(typed string) (err error) {
			if *flag.into, err = strconv.Atoi(typed); err != nil || *flag.into < 1 || *flag.into > most {
				return fmt.Errorf("give a number from 1 to %d", most)
			}
			return nil
		})
	}
}
