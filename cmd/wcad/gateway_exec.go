package main

import (
	"errors"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/internal/sandbox"
)

func newGatewayExecCommand() *cobra.Command {
	var layer layerFlags
	var model string
	var modelVariables, hidden []string
	cmd := &cobra.Command{
		Use:   "exec --dir DIR [--model URL] -- AGENT [ARG...]",
		Short: "Run an agent that can reach only the layer",
		Long: `Runs the agent in a Linux network namespace with no route out. The layer is at
$WCAD_GATEWAY_URL, and the model's endpoint, if one is named, at $WCAD_MODEL_URL.
DIR looks empty to the agent, which sees no other process and has no controlling
terminal. Other files and Unix sockets stay as they are.
It needs no privilege, and exits with the agent's status.`,
		Example: "  wcad gateway exec --dir layer --model https://models.example/v1 --model-env OPENAI_BASE_URL -- node agent.js",
		Args:    cobra.MinimumNArgs(1),
		RunE: func(_ *cobra.Command, args []string) error {
			target, transport, err := layer.reach()
			if err != nil {
				return err
			}
			if _, err := exec.LookPath(args[0]); err != nil {
				return err
			}
			plan := sandbox.Plan{
				Enter: []string{"gateway", "enter"}, Command: args,
				Doors: []sandbox.Door{{Target: target, Transport: transport, Variables: []string{"WCAD_GATEWAY_URL"}}},
			}
			if model != "" {
				if target, err = parseHTTPURL("model", model); err != nil {
					return err
				}
				plan.Doors = append(plan.Doors, sandbox.Door{Target: target, Transport: http.DefaultTransport, Variables: append(modelVariables, "WCAD_MODEL_URL")})
			} else if len(modelVariables) > 0 {
				return errors.New("--model-env needs --model")
			}
			if layer.dir != "" {
				hidden = append(hidden, layer.dir)
			}
			for _, folder := range hidden {
				if folder, err = filepath.Abs(folder); err != nil {
					return err
				}
				plan.Hide = append(plan.Hide, folder)
			}
			return exitAs(sandbox.Run(plan))
		},
	}
	layer.add(cmd)
	cmd.Flags().StringVar(&model, "model", "", "let the agent also reach the host of this `URL`")
	cmd.Flags().StringArrayVar(&modelVariables, "model-env", nil, "also set this `variable` to the model's URL inside; may be repeated")
	cmd.Flags().StringArrayVar(&hidden, "hide", nil, "make this `folder` look empty too; may be repeated")
	cmd.Flags().SetInterspersed(false)
	return cmd
}

func newGatewayEnterCommand() *cobra.Command {
	return &cobra.Command{
		Use:    "enter",
		Short:  "The half of exec that runs inside the namespace",
		Hidden: true,
		Args:   cobra.ExactArgs(1),
		RunE:   func(_ *cobra.Command, args []string) error { return exitAs(sandbox.Enter(args[0])) },
	}
}

// exitAs ends with the agent's status, and adds no words to the agent's own.
func exitAs(status int, err error) error {
	if err == nil && status != 0 {
		os.Exit(status)
	}
	return err
}
