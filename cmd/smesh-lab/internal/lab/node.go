package lab

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"sync/atomic"

	"smesh/cmd/smesh-lab/internal/air"
	"smesh/cmd/smesh-lab/internal/netns"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/config"
	"smesh/shared/linkstate/medium"
)

// The interfaces' names. A node's links are link0, link1 and so on.
const (
	AccessInterface = "wlan0" // on routers and on clients
	RadioInterface  = "mesh0"
	UplinkInterface = "eth0"
)

// Node is a gateway, router or relay: a namespace and the daemon in it.
type Node struct {
	*netns.Namespace
	Name string
	Spec scenario.Node
	// Dir holds the settings file, and the state and run directories.
	Dir string
	// Access is nil on a relay, Radio without a backbone range, and Uplink on an agent.
	Access, Radio *air.Port
	Uplink        *Uplink
	// Networks holds the interfaces of AddNetwork.
	Networks map[string]*air.Port

	lab   *Lab
	ports []*air.Port
	// mesh and wired are the settings of the same names.
	mesh, wired []string
	// bin, unless it is empty, is the directory of this node's program.
	bin atomic.Pointer[string]

	mu        sync.Mutex
	settings  scenario.Settings
	daemon    *Process
	injectors map[*air.Port]*air.Injector
}

func (l *Lab) addNodes() error {
	for _, spec := range l.Scenario.Nodes {
		n := &Node{Name: spec.Name, Spec: spec, Dir: filepath.Join(l.Dir, spec.Name), lab: l, injectors: map[*air.Port]*air.Injector{}}
		if err := n.build(); err != nil {
			return fmt.Errorf("node %s: %w", n.Name, err)
		}
		var losses []air.Loss
		for _, other := range l.Nodes {
			if n.Radio != nil && other.Radio != nil {
				losses = append(losses, air.Both(n.Radio, other.Radio, l.Scenario.Backbone.Loss(spec.At, other.Spec.At))...)
			}
			if n.Access != nil && other.Access != nil && !l.associated() {
				losses = append(losses, air.Both(n.Access, other.Access, l.Scenario.Access.Loss(spec.At, other.Spec.At))...)
			}
		}
		if err := l.air.Set(losses...); err != nil {
			return err
		}
		l.Nodes = append(l.Nodes, n)
	}
	return nil
}

func (n *Node) build() (err error) {
	l := n.lab
	if n.Namespace, err = l.Namespace(); err != nil {
		return err
	}
	if !n.Spec.Relay {
		access := l.iface(n.Namespace, AccessInterface, 0)
		access.Promiscuous = l.associated()
		access.Profile, access.Sends = l.Scenario.AccessProfile, medium.Down
		if n.Access, err = l.access.Attach(access); err != nil {
			return err
		}
		n.ports = append(n.ports, n.Access)
	}
	// Any daemon but an exit's needs a backbone interface even when it is alone on its island.
	if !n.IsExit() && (l.Scenario.Backbone.Limit > 0 || !l.hasLinks(n.Name)) {
		backbone := l.iface(n.Namespace, RadioInterface, 0)
		backbone.Profile = l.Scenario.BackboneProfile
		radio, err := l.backbone.Attach(backbone)
		if err != nil {
			return err
		}
		n.ports, n.mesh = append(n.ports, radio), append(n.mesh, RadioInterface)
		if l.Scenario.Backbone.Limit > 0 {
			n.Radio = radio
		}
	}
	if n.Spec.Uplink != nil {
		if n.Uplink, err = l.Internet.connect(n); err != nil {
			return err
		}
		n.ports = append(n.ports, n.Uplink.Port)
	}
	return os.Mkdir(n.Dir, 0o700)
}

// IsExit reports whether the scenario makes the node an exit.
func (n *Node) IsExit() bool { return n.Spec.Uplink != nil && n.Spec.Uplink.Exit }

func (l *Lab) associated() bool { return l.Scenario.Mode == config.Associated }

func (l *Lab) iface(ns *netns.Namespace, name string, mtu int) air.Interface {
	return air.Interface{Namespace: ns, Name: name, MTU: mtu, NoOffloads: l.Scenario.NoOffloads}
}

// Command returns the node's program with these arguments and its --config.
// Run it with Output.
func (n *Node) Command(args ...string) *exec.Cmd {
	dir := n.lab.Bin
	if own := n.bin.Load(); own != nil {
		dir = cmp.Or(*own, dir)
	}
	if dir == "" {
		var err error
		dir, err = BinDir()
		n.lab.Check(err)
	}
	program := agentProgram
	if n.Uplink != nil {
		program = gatewayProgram
	}
	cmd := exec.Command(filepath.Join(cmp.Or(dir, n.Dir), program), args...)
	cmd.Args = append(cmd.Args, "--config", n.SettingsFile())
	// A data race in a daemon built with -race ends it, and so fails the lab.
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "TMPDIR=" + os.TempDir(), "GORACE=halt_on_error=1"}
	return cmd
}

// Start starts the daemon unless it runs, and does not wait for it.
func (n *Node) Start() {
	n.mu.Lock()
	defer n.mu.Unlock()
	if !n.daemon.Running() {
		n.daemon = n.lab.keep(n.Namespace, n.Name, n.Command("run"))
	}
}

// Stop ends the daemon with SIGTERM. The kernel goes on forwarding.
func (n *Node) Stop() { n.lab.Check(n.Daemon().Stop()) }

// Kill ends the daemon with SIGKILL. The kernel goes on forwarding.
func (n *Node) Kill() { n.Daemon().Kill() }

// Restart is Stop and then Start.
func (n *Node) Restart() {
	n.Stop()
	n.Start()
}

// Daemon returns the daemon that was started last, or nil.
func (n *Node) Daemon() *Process {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.daemon
}

// Log returns what the node's daemons have printed.
func (n *Node) Log() string { return readLog(n.lab.logFile(n.Name)) }

// Silence drops every frame to or from the node, on its uplink too, while all
// carriers stay. To the others it is a box that has lost power.
func (n *Node) Silence(silent bool) { n.lab.Check(n.lab.air.Silence(silent, n.ports...)) }

// SetCarrier gives or takes the carrier of all the node's interfaces.
func (n *Node) SetCarrier(on bool) {
	for _, port := range n.ports {
		n.lab.Check(port.SetCarrier(on))
	}
}

// SetLoss sets the loss between two ports of one medium, in both directions.
func (l *Lab) SetLoss(a, b *air.Port, p float64) { l.SetLosses(air.Both(a, b, p)...) }

// SetLosses changes losses in one step, each in its own direction.
func (l *Lab) SetLosses(losses ...air.Loss) { l.Check(l.air.Set(losses...)) }
