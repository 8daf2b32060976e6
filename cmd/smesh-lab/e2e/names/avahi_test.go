package names_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/linkstate/medium"
)

const bus = `<busconfig><listen>unix:path=%s</listen>
<policy context="default"><allow own="*"/><allow send_destination="*"/><allow receive_sender="*"/></policy></busconfig>`

// avahi is a client's daemon, on a message bus and with a /run of its own.
type avahi struct {
	t   *testing.T
	lab *lab.Lab
	*lab.Client
}

func startAvahi(t *testing.T, l *lab.Lab, c *lab.Client) avahi {
	t.Helper()
	a, busFile, settings := avahi{t, l, c}, filepath.Join(c.Dir, "bus.conf"), filepath.Join(c.Dir, "avahi.conf")
	labtest.Must(t, os.WriteFile(busFile, fmt.Appendf(nil, bus, filepath.Join(c.Dir, "bus")), 0o600))
	labtest.Must(t, os.WriteFile(settings, []byte("[server]\nhost-name="+c.Name+"\n"), 0o600))
	a.awaitLog(a.run("bus", "dbus-daemon", "--nofork", "--print-address", "--config-file", busFile), "unix:path")
	a.awaitLog(a.run("avahi", "unshare", "-m", "sh", "-ec", `mount -t tmpfs none /run; exec "$@"`, "sh",
		"avahi-daemon", "--no-drop-root", "--no-chroot", "--no-rlimits", "-f", settings), "startup complete")
	return a
}

func (a avahi) run(label string, command ...string) *lab.Process {
	a.t.Helper()
	cmd := exec.Command("stdbuf", append([]string{"-oL"}, command...)...)
	cmd.Env = append(os.Environ(), "DBUS_SYSTEM_BUS_ADDRESS=unix:path="+filepath.Join(a.Dir, "bus"))
	p, err := a.lab.Spawn(a.Namespace, a.Name+"-"+label, cmd)
	labtest.Must(a.t, err)
	return p
}

func (a avahi) awaitLog(p *lab.Process, text string) time.Duration {
	a.t.Helper()
	began := time.Now()
	labtest.Must(a.t, a.lab.Await(labtest.Patience, func() error {
		if !strings.Contains(p.Log(), text) {
			return fmt.Errorf("%s: no %q in:\n%s", a.Name, text, p.Log())
		}
		return nil
	}))
	return time.Since(began).Round(time.Millisecond)
}

func (a avahi) publish(instance, serviceType string) *lab.Process {
	a.t.Helper()
	p := a.run(instance, "avahi-publish", "-s", instance, serviceType, "631", "rp=queue")
	a.awaitLog(p, "Established")
	return p
}

func TestAvahiFindsAServiceTwoRoutersAwayWhereverBothRoam(t *testing.T) {
	t.Parallel()
	s := street(scenario.Client{Name: "printer", At: atA}, scenario.Client{Name: "laptop", At: atC}, scenario.Client{Name: "phone", At: atB})
	for i := range s.Links {
		s.Links[i].Profile = medium.WiFi
	}
	l := labtest.Start(t, s)
	printer, laptop := startAvahi(t, l, l.Clients[0]), startAvahi(t, l, l.Clients[1])
	printer.publish("Hidden", "_ssh._tcp")
	first := printer.publish("Rm2.1", "_ipp._tcp")
	resolved := func(instance string) string {
		return fmt.Sprintf(`%s;Internet Printer;local;printer.local;%s;631;"rp=queue"`, instance, printer.Addr())
	}
	roam := func(c *lab.Client, to string) {
		c.Roam(l.Node(to), lab.Roam{})
		labtest.Must(t, c.AwaitRouter(labtest.Patience, l.Node(to)))
	}

	unlisted, browser := laptop.run("ssh", "avahi-browse", "-p", "_ssh._tcp"), laptop.run("ipp", "avahi-browse", "-rp", "_ipp._tcp")
	t.Log("found after", laptop.awaitLog(browser, resolved(`Rm2\.1`)))
	labtest.Must(t, labtest.AwaitCall(l, labtest.Call(t, laptop.Client, printer.Client, meter.CallOptions{})))
	if sent := l.Node("b").Count("discovery_sent", "discovery_answers"); sent > 0 {
		t.Errorf("a router with no browser sent %d messages", sent)
	}

	roam(printer.Client, "b")
	roam(laptop.Client, "a")
	roam(l.Client("phone"), "c")
	printer.publish("Second", "_ipp._tcp")
	t.Log("after both roamed, a new service was found after", laptop.awaitLog(browser, resolved("Second")))
	phone := startAvahi(t, l, l.Client("phone"))
	t.Log("a new browser found the old one after", phone.awaitLog(phone.run("ipp", "avahi-browse", "-rp", "_ipp._tcp"), resolved(`Rm2\.1`)))
	if strings.Contains(browser.Log(), "\n-;") || strings.Contains(unlisted.Log(), "Hidden") {
		t.Errorf("a service went away in a roam, or an unlisted one crossed routers:\n%s%s", browser.Log(), unlisted.Log())
	}
	labtest.Must(t, first.Stop())
	laptop.awaitLog(browser, `-;`+lab.AccessInterface+`;IPv4;Rm2\.1`)
}
