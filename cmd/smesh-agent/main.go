// Command smesh-agent runs an access router, or a relay.
package main

import (
	"smesh/agent"
	"smesh/shared/cli"
	"smesh/shared/config"
	"smesh/shared/daemon"
	"smesh/shared/node"
	"smesh/shared/trust"
)

func main() {
	cli.Main(daemon.Program(config.Agent, services))
}

func services(s config.Settings, _ *trust.Service) []node.Service {
	if s.Access.Interface == "" {
		return nil
	}
	return []node.Service{agent.New()}
}
