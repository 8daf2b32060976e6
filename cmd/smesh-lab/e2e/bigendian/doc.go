// Package bigendian runs some of the other tests under a big-endian kernel, as
// the most common routers have. Marks, interface indexes and eBPF's loads are in
// the machine's byte order, so a mix-up passes on every other machine.
// `make test-big-endian` runs it.
package bigendian
