# shellcheck shell=dash
# The guest's job under `cargo xtask vm --arch`: the router's build forwards, stamps and drops.
#
#     source  eth0 --- west  router  east --- eth0  sink
[ "$(cat /proc/1/comm)" = init ] && [ -f /debian.tar ] || exit 1
mount -o remount,size=90% /
tar -xf /debian.tar -C /
rm /debian.tar
ln -s faircastd /usr/bin/faircastctl
nodes="source router sink"

# BusyBox's shell would take its own applets.
ip() { /bin/ip "$@"; }
on() { ip netns exec "$@"; }
ctl() { faircastctl --socket "/run/$1.sock" "$2" ${3:+"$3"}; }
counter() { ctl "$1" status --json | sed "s/.*\"counters\":{[^}]*\"$2\":\([0-9]*\).*/\1/"; }
exceeds() { [ "$(counter "$1" "$2")" -gt "$3" ]; }
hears() { [ "$(ctl "$1" neighbors --json | grep -o '"mac"' | wc -l)" = "$2" ]; }

fail() {
    echo "failed: $*"
    for node in $nodes; do
        cat "/run/$node.log"
        ctl "$node" status || true
    done
    exit 1
}

eventually() {
    for _ in $(seq 120); do
        if "$@" >/dev/null 2>&1; then return; fi
        sleep 1
    done
    fail "gave up waiting for: $*"
}

# Sends $2 datagrams to $1, a hundred a second, and prints how many arrive intact.
# shellcheck disable=SC2016 # The variables are Perl's.
deliver() {
    on sink perl -MIO::Socket::IP -e '
        $socket = IO::Socket::IP->new(Proto => "udp", LocalHost => shift, LocalPort => 5004) or die;
        $SIG{ALRM} = sub { print $count + 0; exit };
        alarm 20;
        while (defined $socket->recv($data, 2000)) { $count++ if $data eq "\x11" x 1000; alarm 5 }' "$1" &
    sleep 5
    on source perl -MIO::Socket::IP -e '
        $socket = IO::Socket::IP->new(Proto => "udp", PeerHost => shift, PeerPort => 5004) or die;
        for (1 .. shift) { $socket->send("\x11" x 1000); select undef, undef, undef, 0.01 }' "$@"
    wait $!
}

# Prints the nanoseconds and the runs of the router's programs so far. Here a nanosecond is an instruction.
spent() {
    for daemon in $(ip netns pids router); do cat "/proc/$daemon"/fdinfo/*; done | awk '
        $1 == "prog_id:" { id = $2 }
        $1 == "run_time_ns:" { time[id] = $2 }
        $1 == "run_cnt:" { runs[id] = $2 }
        END { for (id in time) { t += time[id]; r += runs[id] }; print t + 0, r + 0 }'
}

sysctl -qw net.core.bpf_jit_enable=1
for node in $nodes; do
    ip netns add "$node"
    on "$node" /busybox sysctl -qw net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1 \
        net.ipv6.conf.default.accept_dad=0
    ip -n "$node" link set lo up
done
for hop in source:west:1 sink:east:2; do
    host=${hop%%:*} net=${hop##*:} port=${hop#*:}
    port=${port%:*}
    ip -n router link add "$port" up type veth peer eth0 netns "$host"
    ip -n "$host" link set eth0 up
    ip -n router address add "10.0.$net.1/24" dev "$port"
    ip -n router address add "fd00:$net::1/64" dev "$port"
    ip -n "$host" address add "10.0.$net.2/24" dev eth0
    ip -n "$host" address add "fd00:$net::2/64" dev eth0
    ip -n "$host" route add default via "10.0.$net.1"
    ip -n "$host" route add default via "fd00:$net::1"
done

echo "== The kernel accepts every program"
on router faircastctl doctor --fast-path west || fail "doctor finds fault"

echo "== Daemons with a mesh key find each other"
(umask 077 && head -c 32 /dev/urandom | base64 >/run/key)
for node in $nodes; do
    interfaces=eth0
    [ "$node" != router ] || interfaces="west east"
    # shellcheck disable=SC2086
    on "$node" faircastd --key-file /run/key --socket "/run/$node.sock" --iface $interfaces \
        2>"/run/$node.log" &
    eventually ctl "$node" status
done
eventually hears router 2
eventually hears source 1
eventually hears sink 1

if "${counts:?}"; then
    for sink in 10.0.2.2 fd00:2::2; do
        echo "== The instructions of both hooks, for a datagram of 448 bytes to $sink"
        before=$(spent)
        sysctl -qw kernel.bpf_stats_enabled=1
        # shellcheck disable=SC2016 # The variables are Perl's.
        on source perl -MIO::Socket::IP -e '
            $socket = IO::Socket::IP->new(Proto => "udp", PeerHost => shift, PeerPort => 5006) or die;
            $socket->send("\x11" x 448) for 1 .. 10000' $sink
        sysctl -qw kernel.bpf_stats_enabled=0
        echo "$before $(spent)" | awk '$4 - $2 < 10000 { exit 1 } { printf "%.0f\n", 2 * ($3 - $1) / ($4 - $2) }' ||
            fail "the programs were not timed"
    done
    exit
fi

echo "== The programs run as machine code"
for daemon in $(pidof faircastd); do cat "/proc/$daemon"/fdinfo/*; done >/run/descriptors
compiled=$(grep -c '^prog_jited:.1' /run/descriptors) || true
interpreted=$(grep -c '^prog_jited:.0' /run/descriptors) || true
on router /sbin/tc filter show dev east egress
echo "$compiled jited, $interpreted interpreted"
if [ "$compiled" = 0 ] || [ "$interpreted" != 0 ]; then late="the JIT refuses a program"; fi

for sink in 10.0.2.2 fd00:2::2; do
    echo "== All that is sent to $sink arrives, and stamps go from hop to hop"
    by_router=$(counter router stripped) by_sink=$(counter sink stripped)
    arrived=$(deliver $sink 300)
    [ "$arrived" = 300 ] || fail "$arrived of 300 arrived"
    eventually exceeds router stripped "$by_router"
    eventually exceeds sink stripped "$by_sink"
done

echo "== A narrow last hop has the source drop"
on router /sbin/tc qdisc add dev east root tbf rate 400kbit burst 3000 latency 300ms
echo "$(deliver 10.0.2.2 1500) of 1500 arrived"
exceeds source dropped 100 || fail "the source does not drop"
for node in $nodes; do
    echo "$node: stamped $(counter "$node" stamped), stripped $(counter "$node" stripped)," \
        "dropped $(counter "$node" dropped)"
    [ "$(counter "$node" errors)" = 0 ] || fail "$node counts errors"
done
on router /sbin/tc qdisc del dev east root

echo "== The second package's program carries a stream"
on sink faircast perf --listen 10.0.2.2:9000 --once --key-file /run/key >/dev/null &
sleep 1
on source faircast perf --to 10.0.2.2:9000 --seconds 2 --max-bps 500k --key-file /run/key
# shellcheck disable=SC2046
kill $(pidof faircastd)
[ -z "$late" ] || fail "$late"
