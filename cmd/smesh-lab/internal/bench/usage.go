package bench

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"smesh/cmd/smesh-lab/internal/lab"
)

// cpuTime reads the clock that counts all threads of a process, which unlike
// /proc is finer than a scheduler tick.
func cpuTime(pid int) (time.Duration, error) {
	const scheduledTime = 2
	var t unix.Timespec
	if err := unix.ClockGettime(int32(^pid<<3|scheduledTime), &t); err != nil {
		return 0, fmt.Errorf("read the processor time of process %d: %w", pid, err)
	}
	return time.Duration(t.Nano()), nil
}

// Cores returns how many the lab's processes kept busy during some work, with the
// kernel's handling of their packets, but not the kernel's own threads.
func Cores(work func() error) (float64, error) {
	total := func() (sum time.Duration) {
		entries, _ := os.ReadDir("/proc") // of the lab's own PID namespace
		for _, entry := range entries {
			if pid, err := strconv.Atoi(entry.Name()); err == nil {
				used, _ := cpuTime(pid) // it may have ended
				sum += used
			}
		}
		return sum
	}
	before, began := total(), time.Now()
	err := work()
	return (total() - before).Seconds() / time.Since(began).Seconds(), err
}

// CpuSeconds returns the processor time that each daemon has used since its start.
func CpuSeconds(nodes []*lab.Node) (Sample, error) {
	used := make(Sample, len(nodes))
	for i, n := range nodes {
		t, err := cpuTime(n.Daemon().PID())
		if err != nil {
			return nil, err
		}
		used[i] = t.Seconds()
	}
	return used, nil
}

// CpuPercent returns the share of one core that each daemon used during some work.
func CpuPercent(nodes []*lab.Node, work func() error) (Sample, error) {
	began := time.Now()
	before, err := CpuSeconds(nodes)
	if err = errors.Join(err, work()); err != nil {
		return nil, err
	}
	used, err := CpuSeconds(nodes)
	elapsed := time.Since(began).Seconds()
	for i := range used {
		used[i] = (used[i] - before[i]) * 100 / elapsed
	}
	return used, err
}

// The fields of /proc/PID/status for resident memory, now and at its highest.
const (
	Resident     = "VmRSS"
	PeakResident = "VmHWM"
)

// MemoryMiB returns one such field for each daemon.
func MemoryMiB(field string, nodes ...*lab.Node) (Sample, error) {
	var sample Sample
	for _, n := range nodes {
		text := procField(fmt.Sprintf("/proc/%d/status", n.Daemon().PID()), field)
		kib, err := strconv.ParseFloat(strings.TrimSuffix(text, " kB"), 64)
		if err != nil {
			return nil, fmt.Errorf("read the memory of %s: %w", n.Name, err)
		}
		sample = append(sample, kib/1024)
	}
	return sample, nil
}

// SideBySide runs experiments at the same time. It is for those that wait on
// timers and token buckets, and leave the processor idle.
func SideBySide[Case, Result any](cases []Case, measure func(Case) (Result, error)) ([]Result, error) {
	results, errs := make([]Result, len(cases)), make([]error, len(cases))
	var all sync.WaitGroup
	for i := range cases {
		all.Go(func() { results[i], errs[i] = measure(cases[i]) })
	}
	all.Wait()
	return results, errors.Join(errs...)
}
