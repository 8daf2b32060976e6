package cli

import (
	"bytes"
	"fmt"
	"io"
	"log/slog"
	"log/syslog"
	"os"
	"syscall"
)

// newLog logs to standard error or to syslog. Syslog and the journal are told
// each line's priority, and add the time themselves.
func (e *Env) newLog(level slog.Leveler, toSyslog bool) *slog.Logger {
	out, options := e.Err, &slog.HandlerOptions{Level: level}
	if isJournal(e.Err) {
		out = journal(e.Err)
	}
	var syslogErr error
	if toSyslog {
		var w *syslog.Writer
		if w, syslogErr = syslog.New(syslog.LOG_DAEMON, e.program.name); syslogErr == nil {
			out = systemLog(w)
		}
	}
	if _, ok := out.(prioritised); ok {
		options.ReplaceAttr = withoutTime
	}
	log := slog.New(slog.NewTextHandler(out, options))
	if syslogErr != nil {
		log.Warn("cannot reach syslog, so the log stays here", "error", syslogErr)
	}
	return log
}

func withoutTime(groups []string, a slog.Attr) slog.Attr {
	if len(groups) == 0 && a.Key == slog.TimeKey {
		return slog.Attr{}
	}
	return a
}

// prioritised takes a text handler's lines, which come one to a Write and start with their level.
type prioritised func(syslog.Priority, []byte) error

var priorities = map[string]syslog.Priority{
	"level=DEBUG": syslog.LOG_DEBUG, "level=INFO": syslog.LOG_INFO, "level=WARN": syslog.LOG_WARNING, "level=ERROR": syslog.LOG_ERR,
}

func (send prioritised) Write(line []byte) (int, error) {
	level, _, _ := bytes.Cut(line, []byte(" "))
	priority, known := priorities[string(level)]
	if !known {
		priority = syslog.LOG_NOTICE
	}
	return len(line), send(priority, line)
}

// isJournal compares the stream with the one that systemd named, as a child inherits the name alone.
func isJournal(w io.Writer) bool {
	file, ok := w.(*os.File)
	var stat syscall.Stat_t
	return ok && syscall.Fstat(int(file.Fd()), &stat) == nil && os.Getenv("JOURNAL_STREAM") == fmt.Sprintf("%d:%d", stat.Dev, stat.Ino)
}

func journal(stream io.Writer) prioritised {
	return func(priority syslog.Priority, line []byte) error {
		_, err := fmt.Fprintf(stream, "<%d>%s", priority, line)
		return err
	}
}

func systemLog(w *syslog.Writer) prioritised {
	return func(priority syslog.Priority, line []byte) error {
		switch priority {
		case syslog.LOG_DEBUG:
			return w.Debug(string(line))
		case syslog.LOG_WARNING:
			return w.Warning(string(line))
		case syslog.LOG_ERR:
			return w.Err(string(line))
		}
		return w.Info(string(line))
	}
}
