package walk

import (
	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/scenario"
)

// cut darkens a line for its time.
func cut(l *lab.Lab, c scenario.Cut, say func(format string, args ...any)) {
	line := l.Node(c.Line).Uplink
	if l.Sleep(c.After) != nil {
		return
	}
	line.SetDark(true)
	say("the line of %s is cut", c.Line)
	if l.Sleep(c.For) == nil {
		line.SetDark(false)
		say("the line of %s is back", c.Line)
	}
}

// followLine tells when the client takes another line to its exit.
func (w *Walker) followLine(line string) {
	if line != w.line && line != "" {
		w.line = line
		w.say("%s reaches the exit by the line of %s", w.Name, line)
	}
}
