// Command smesh-agent runs an access router, or a relay.
package main

import (
	"smesh/shared/cli"
	"smesh/shared/config"
	"smesh/shared/daemon"
	"smesh/shared/node"
)

func main() {
	cli.Main(daemon.Program(config.Agent, func(config.Settings) []node.Service { return nil }))
}
