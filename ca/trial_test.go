package ca_test

import (
	"context"
	"log/slog"
	"os"
	"path/filepath"
	"strings"

	"github.com/warrant-ca/wcad/ca"
	"github.com/warrant-ca/wcad/internal/server"
	"github.com/warrant-ca/wcad/internal/trial"
)

// trialConfig runs wcad dev in a new folder until it is ready.
func trialConfig() (config ca.Config, remove func()) {
	const free = "127.0.0.1:0"
	dir := must(os.MkdirTemp("", "trial"))
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	must(0, trial.Run(ctx, trial.Options{Dir: dir, Listen: free, PublicListen: free, MetricsListen: free, Say: func(format string, _ ...any) {
		if strings.Contains(format, "is ready") {
			stop()
		}
	}}))
	config = must(must(server.ReadConfig(filepath.Join(dir, "wcad.yaml"))).CA(slog.New(slog.DiscardHandler)))
	return config, func() { must(0, os.RemoveAll(dir)) }
}
