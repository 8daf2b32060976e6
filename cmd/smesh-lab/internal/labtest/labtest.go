// Package labtest ties a lab to a test: it fails the test on a fault, shows the
// logs of a test that failed, and closes the lab.
package labtest

import (
	"context"
	"fmt"
	"os"
	"testing"
	"time"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/sandbox"
	"smesh/cmd/smesh-lab/internal/scenario"
)

// Patience is a limit for waits that only a broken mesh exceeds, even on a busy machine.
const Patience = 30 * time.Second

const logLines = 40

// Main is the TestMain of a package that builds labs. Without the privileges
// for that, the tests fail.
func Main(m *testing.M) {
	if err := sandbox.Enter(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Exit(m.Run())
}

// Build returns a lab in which nothing runs yet.
func Build(t testing.TB, s scenario.Scenario) *lab.Lab {
	t.Helper()
	l, err := lab.Build(context.Background(), s)
	Must(t, err)
	t.Cleanup(func() {
		logs := l.Logs(logLines)
		if err := l.Close(); err != nil {
			t.Errorf("fault in the lab: %v", err)
		}
		if t.Failed() {
			t.Log("the logs end with:\n" + logs)
		}
	})
	return l
}

// Start returns a lab whose mesh has formed and whose clients have addresses.
func Start(t testing.TB, s scenario.Scenario) *lab.Lab {
	t.Helper()
	l := Build(t, s)
	Must(t, l.Start())
	return l
}

// Must ends the test if err is not nil.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Call starts a call, or ends the test.
func Call(t testing.TB, from *lab.Client, to meter.Host, options meter.CallOptions) *meter.Call {
	t.Helper()
	call, err := from.Call(to, options)
	Must(t, err)
	return call
}

// Transfer starts a TCP transfer, or ends the test.
func Transfer(t testing.TB, from *lab.Client, with meter.Host, options meter.TransferOptions) *meter.Transfer {
	t.Helper()
	transfer, err := from.Transfer(with, options)
	Must(t, err)
	return transfer
}

// NoWrongSource fails the test if a provider saw a forged source, the far end a
// stray TCP segment, or one of the calls a packet from a wrong address.
func NoWrongSource(t testing.TB, l *lab.Lab, calls ...*meter.Call) {
	t.Helper()
	if n := l.Internet.Forged(); n > 0 {
		t.Errorf("the providers dropped %d packets with a forged source", n)
	}
	if n := l.Far.Strays(); n > 0 {
		t.Errorf("the far end got %d TCP segments from an address that opened no connection", n)
	}
	for _, call := range calls {
		up, down := call.Traces()
		if n := up.Stats().WrongSource + down.Stats().WrongSource; n > 0 {
			t.Errorf("the call from %s had %d packets from a wrong address", call.Source(), n)
		}
	}
}
