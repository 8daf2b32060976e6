# Sourced by the scripts beside it, which run in namespaces of their own. Turns
# the directory $1 into $root: a system of BusyBox alone, held in memory.

root=$1
here=$(dirname "$0")
[ $$ = 1 ] || { echo "run this through make test-packages" >&2 && exit 2; }

step() { echo "- $*"; }
fail() { echo "FAILED: $*" >&2 && exit 1; }
inside() { chroot "$root" "$@"; }

# await CONDITION... waits for a command to succeed.
await() {
	for _ in $(seq 600); do
		! "$@" >/dev/null 2>&1 || return 0
		sleep 0.05
	done
	fail "never came true: $*"
}

mount -t tmpfs scratch "$root"
for directory in bin dev proc etc run tmp var/run usr/bin; do
	mkdir -p "$root/$directory"
done
busybox=$(command -v busybox)
cp "$busybox" "$root/bin/busybox"
for library in $(ldd "$busybox" 2>/dev/null | grep -o '/[^ ]*'); do
	cp --parents -L "$library" "$root"
done
for applet in $(busybox --list | grep -vx busybox); do
	ln -s busybox "$root/bin/$applet"
done
mount -t proc proc "$root/proc"
touch "$root/dev/null"
mount --bind /dev/null "$root/dev/null"
export PATH="$PATH:/usr/bin:/bin"
