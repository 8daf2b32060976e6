// Command smesh-gateway runs a gateway, which may serve clients too.
package main

import (
	"smesh/agent"
	"smesh/gateway"
	"smesh/gateway/authority"
	"smesh/shared/cli"
	"smesh/shared/config"
	"smesh/shared/daemon"
	"smesh/shared/node"
	"smesh/shared/trust"
)

func main() { cli.Main(daemon.Program(config.Gateway, services, authority.Commands...)) }

func services(s config.Settings, t *trust.Service) []node.Service {
	all := []node.Service{authority.New(t), gateway.New()}
	if s.Access.Interface != "" {
		all = append(all, agent.New())
	}
	if s.Web.Listen.IsValid() {
		all = append(all, gateway.NewPage())
	}
	return all
}
