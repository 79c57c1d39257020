#!/busybox sh
# shellcheck shell=dash
# The guest's first process. It runs /job, and tells the host how that ended.
/busybox mkdir -p /applets /dev /proc /run /sbin /sys /tmp
/busybox chmod 1777 /tmp
/busybox mount -t proc proc /proc
/busybox --install -s /applets
export PATH=/usr/bin:/applets
mount -t sysfs sysfs /sys
mount -t debugfs debugfs /sys/kernel/debug
mount -t devtmpfs devtmpfs /dev
# The kernel loads modules on demand through this.
ln -s /busybox /sbin/modprobe
ip link set lo up

echo "Linux $(uname -r) on $(uname -m)"
# Through a pipe, so that nothing takes the console for a terminal.
{
    env sh -e /job </dev/null 2>&1
    printf '\nthe job ended with status %s\n' $?
} | cat
reboot -f
