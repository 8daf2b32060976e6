// Package daemon joins the command line to the node, for both programs.
package daemon

import (
	"context"
	"errors"

	"smesh/shared/cli"
	"smesh/shared/config"
	"smesh/shared/node"
)

// Program returns a daemon's command line. Each run gets fresh services.
func Program(role config.Role, services func(config.Settings) []node.Service) cli.Program {
	return cli.Program{
		Name:    "smesh-" + string(role),
		Role:    role,
		Cleanup: node.Cleanup,
		Run: func(ctx context.Context, d cli.Daemon) error {
			key, err := config.ReadKey(d.Settings.Mesh.KeyFile)
			if err != nil {
				return err
			}
			options := node.Options{Settings: d.Settings, Role: role, Key: key, Version: d.Version, Log: d.Log, Ready: d.Ready, Alive: d.Alive}
			if err = node.Run(ctx, options, services(d.Settings)...); errors.Is(err, node.ErrRestart) {
				return cli.ErrRestart
			}
			return err
		},
	}
}
