#!/usr/bin/busybox sh
# The guest's first process. The kernel's command line names the ports for output and exit status.
/usr/bin/busybox mkdir -p /bin /sbin /dev /proc /sys /run /tmp /etc /root /var
/usr/bin/busybox --install -s /bin
export PATH=/usr/bin:/bin HOME=/root
ln -s /usr/bin/modprobe /sbin/modprobe
ln -s /run /var/run
echo 'root:x:0:0::/root:/bin/sh' >/etc/passwd
mount -t devtmpfs devtmpfs /dev
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t debugfs debugfs /sys/kernel/debug
mkdir /dev/shm
ln -s /proc/self/fd /dev/fd
ip link set lo up

[ -e "/dev/$status" ] || modprobe virtio_console
until [ -e "/dev/$status" ]; do sleep 0.1; done
exec 3>"/dev/$output" 4>"/dev/$status"
unset output status
stty raw <&3
cd /tmp || exit
sh /job </dev/null >&3 2>&3 3>&- 4>&-
echo $? >&4
# Setting a port's mode waits until it has sent everything.
stty raw <&3
stty raw <&4
reboot -f
