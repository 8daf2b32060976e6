// Command smesh-gateway runs a gateway, which may serve clients too.
package main

import (
	"smesh/agent"
	"smesh/gateway"
	"smesh/shared/cli"
	"smesh/shared/config"
	"smesh/shared/daemon"
	"smesh/shared/node"
)

func main() { cli.Main(daemon.Program(config.Gateway, services)) }

func services(s config.Settings) []node.Service {
	all := []node.Service{gateway.New()}
	if s.Access.Interface != "" {
		all = append(all, agent.New())
	}
	if s.Web.Listen.IsValid() {
		all = append(all, gateway.NewPage())
	}
	return all
}
