// Package doctor finds what keeps a machine from serving the mesh, and says
// what to do about it. It changes nothing on the machine.
package doctor

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"smesh/shared/config"
	"smesh/shared/node/control"
)

// Level says how much a finding matters.
type Level string

// A node works despite a warning, but not with a failure.
const (
	OK   Level = "ok"
	Warn Level = "warn"
	Fail Level = "fail"
)

// Finding is the result of one check. All but OK come with a remedy.
type Finding struct {
	Level  Level  `json:"level"`
	Check  string `json:"check"`
	Text   string `json:"text"`
	Remedy string `json:"remedy,omitempty"`
	// Commands is set if the remedy is for a root shell. They are its lines.
	Commands []string `json:"commands,omitempty"`
}

// exam collects the findings on one node.
type exam struct {
	config.Settings
	role     config.Role
	enrolled bool
	check    string
	findings []Finding
}

// Examine runs every check, in the network namespace of the calling thread.
// A node that is enrolled needs no key file.
func Examine(ctx context.Context, settings config.Settings, role config.Role, enrolled bool) []Finding {
	e := &exam{Settings: settings, role: role, enrolled: enrolled}
	e.run("kernel", e.kernel)
	e.run("interface", e.interfaces)
	e.run("mtu", e.mtus)
	e.run("key", e.key)
	e.run("firewall", e.firewalls)
	for _, port := range e.Access.Ports() {
		e.run("dhcp", func() { e.rivalDHCP(ctx, port.Interface) })
		e.run("ipv6", func() { e.rivalRouter(ctx, port.Interface) })
	}
	e.run("daemon", func() { e.daemon(ctx) })
	return e.findings
}

func (e *exam) run(name string, check func()) {
	e.check = name
	check()
}

func (e *exam) ok(format string, args ...any) { e.report(OK, fmt.Sprintf(format, args...), "") }

func (e *exam) report(level Level, text, remedy string) {
	e.findings = append(e.findings, Finding{Level: level, Check: e.check, Text: text, Remedy: remedy})
}

// prescribe reports a fault whose remedy can be pasted.
func (e *exam) prescribe(level Level, text string, commands ...string) {
	e.findings = append(e.findings, Finding{level, e.check, text, strings.Join(commands, "\n"), commands})
}

// unable reports a check that could not be made, which is not to pass for health.
func (e *exam) unable(what string, err error) {
	remedy := "mend the other faults, and run doctor again"
	if errors.Is(err, fs.ErrPermission) {
		remedy = "run doctor as root"
	}
	e.report(Warn, fmt.Sprintf("cannot %s: %v", what, err), remedy)
}

func (e *exam) key() {
	file := e.Mesh.KeyFile
	_, err := config.ReadKey(file)
	switch {
	case errors.Is(err, fs.ErrNotExist) && e.enrolled:
		e.ok("%s holds the mesh key", e.StateDir)
	case errors.Is(err, fs.ErrNotExist):
		e.report(Fail, "there is no mesh key in "+file, "copy the key there from another node, "+
			"enrol with `smesh-agent join TOKEN`, or start a new mesh with `smesh-gateway keygen`")
	case errors.Is(err, fs.ErrPermission):
		e.unable("read "+file, fs.ErrPermission)
	case err != nil:
		e.report(Fail, err.Error(), "copy "+file+" again from another node")
	default:
		if info, err := os.Stat(file); err == nil && info.Mode().Perm()&0o007 != 0 {
			e.prescribe(Warn, "every user of this machine has access to "+file, "chmod 600 "+quote(file))
			return
		}
		e.ok("%s holds a mesh key", file)
	}
}

func (e *exam) daemon(ctx context.Context) {
	status, err := control.Call[control.Status](ctx, e.RunDir, control.CommandStatus, control.None{})
	if errors.Is(err, control.ErrNotRunning) {
		e.prescribe(Warn, "the daemon is not running", fmt.Sprintf("service smesh-%s start", e.role))
		return
	}
	if err != nil {
		e.report(Warn, err.Error(), "run doctor as root; if the daemon still does not answer, restart it")
		return
	}
	e.lineQueue(status)
	for _, w := range status.Warnings {
		e.report(Warn, w.Text, w.Remedy)
	}
	switch {
	case len(status.Warnings) > 0:
	case len(status.Nodes) < 2 && len(e.Uplink.Peers) > 0:
		e.report(Warn, "no gateway of uplink.peers answers", "see that they run with the same key, and that their UDP ports are open")
	default:
		e.ok("%s runs without warnings; nodes in the mesh: %d", status.Name, len(status.Nodes))
	}
}
