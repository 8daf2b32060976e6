package cli

import (
	"io"
	"log/slog"
	"log/syslog"
	"net"
	"testing"
)

func TestSyslogGetsEachLinesPriority(t *testing.T) {
	n := newSite(t)
	server, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: n.path("log")})
	if err != nil {
		t.Fatal(err)
	}
	defer server.Close()
	var got transcript
	go func() { _, _ = io.Copy(&got, server) }()
	w, err := syslog.Dial("unixgram", n.path("log"), syslog.LOG_DAEMON, "smesh-agent")
	if err != nil {
		t.Fatal(err)
	}
	defer w.Close()
	log := slog.New(slog.NewTextHandler(systemLog(w), &slog.HandlerOptions{Level: slog.LevelDebug, ReplaceAttr: withoutTime}))
	for level, want := range map[slog.Level]string{slog.LevelDebug: "<31>", slog.LevelInfo: "<30>", slog.LevelWarn: "<28>", slog.LevelError: "<27>"} {
		log.Log(t.Context(), level, "level=ERROR in a message counts for nothing")
		n.await(&got, want)
	}
}
