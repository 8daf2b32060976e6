// Command smesh-agent runs an access router, or a relay.
package main

import (
	"os"
	"runtime"
	"runtime/debug"
	"syscall"
	"time"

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
	// The runtime's monitor thread looks at a busy process every 20 µs, which costs a tenth of its work.
	// Go's own timers are no finer than this slack. A build with cgo refuses, and only works harder.
	_, _, _ = syscall.AllThreadsSyscall(syscall.SYS_PRCTL, syscall.PR_SET_TIMERSLACK, uintptr(time.Millisecond), 0)
	// A router lacks memory more than time, and the default lets even a small heap grow to 4 MiB.
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(50)
	}
	cli.Main(config.Agent, func(n *node.Node, _ *trust.Service) error { return agent.Start(n) }, cli.Setup(openwrt.Scripts))
}
