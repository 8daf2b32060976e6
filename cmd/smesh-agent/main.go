// Command smesh-agent runs an access router, or a relay.
package main

import (
	"runtime"

	"smesh/agent"
	"smesh/packaging/openwrt"
	"smesh/shared/cli"
	"smesh/shared/config"
	"smesh/shared/node"
	"smesh/shared/trust"
)

func main() {
	// An agent is one event loop. A second processor would only add wake-ups.
	runtime.GOMAXPROCS(1)
	cli.Main(config.Agent, func(n *node.Node, _ *trust.Service) error { return agent.Start(n) }, cli.Setup(openwrt.Scripts))
}
