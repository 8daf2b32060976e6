package guest

import "context"

// machine is a kind of computer, with what QEMU needs to boot it.
type machine struct {
	qemu string
	// options give it three ports: files named console and status, and QEMU's standard output.
	options []string
	// ports names those to the kernel, which passes the last two on to init.sh.
	ports  string
	kernel kernel
	// tools are the files that every job has.
	tools image
}

// hostMachine is of the host's own kind, so it runs the host's programs.
func hostMachine(ctx context.Context, packages []string) (machine, error) {
	m := machine{
		qemu:    "qemu-system-x86_64",
		options: []string{"-cpu", "qemu64,+rdrand", "-serial", "file:console", "-serial", "stdio", "-serial", "file:status"},
		ports:   "console=ttyS0 output=ttyS1 status=ttyS2",
		tools:   image{},
	}
	packages = append([]string{"qemu-system-x86"}, packages...)
	if _, err := findProgram("busybox"); err != nil {
		packages = append(packages, "busybox") // which would remove busybox-static
	}
	var err error
	if m.kernel, err = prepare(ctx, packages, "guest-kernel", downloadKernel); err != nil {
		return machine{}, err
	}
	for _, name := range []string{"busybox", "modprobe"} {
		if err := m.tools.addProgram(ctx, name); err != nil {
			return machine{}, err
		}
	}
	return m, nil
}
