#!/bin/sh
# The package's life on a router, for `cargo xtask dist --trial`. It runs in a virtual machine.
#
#     this router  wlan0 --- air --- wlan0  peer
#
# Two flows of 100 packets a second cross an air with room for 140, where the rival goes first.
set -eu
if [ "${SYSTEMD_EXEC_PID-}" != $$ ] || ! grep -qsx trial /run/systemd/container; then
    echo "this changes the machine that it runs on; use: cargo xtask dist --trial" >&2
    exit 1
fi
config=/etc/faircast/faircastd.toml

evidence() {
    set +e
    journalctl --no-pager --lines 20
    cat /run/peer.log
    for socket in /run/faircastd.sock /run/peer.sock; do
        faircastctl --socket $socket status
        faircastctl --socket $socket flows
    done
}
trap '[ $? = 0 ] || evidence' EXIT

step() { printf '\n== %s\n' "$*"; }

fail() {
    echo "failed: $*"
    exit 1
}

eventually() {
    for _ in $(seq 90); do
        if "$@" >/dev/null 2>&1; then return; fi
        sleep 1
    done
    fail "gave up waiting for: $*"
}

# The guest's other packages are unpacked, and unknown to dpkg.
install_package() { dpkg --install --force-depends /faircast.deb 2>/log >&2 || fail "$(cat /log)"; }

daemon() { systemctl show --value --property MainPID faircastd; }

replaced() { [ "$(daemon)" != 0 ] && [ "$(daemon)" != "$1" ] && faircastctl status; }

passed() { tc -n air -s class show dev far classid "$1" | sed -n 's/.* \([0-9]*\) pkt.*/\1/p'; }

# Sets each flow's packets a second, as they leave the air.
measure() {
    rival=$(passed 1:2) victim=$(passed 1:3)
    sleep 10
    rival=$((($(passed 1:2) - rival) / 10)) victim=$((($(passed 1:3) - victim) / 10))
    echo "of about 100 packets a second, the rival delivers $rival and the victim $victim"
}

expect_fair() {
    sleep 20
    measure
    if [ $victim -lt 60 ] || [ $rival -lt 60 ]; then fail "the flows do not share the air"; fi
}

step "Installing starts nothing"
systemctl --version | head -n 1
install_package
faircastd --version
if systemctl is-active faircastd || systemctl is-enabled faircastd; then fail "it is on"; fi
if systemctl start faircastd 2>/dev/null; then fail "it started with no interface"; fi
[ "$(systemctl is-active faircastd)" = failed ] || fail "it keeps trying with no interface"

step "Without FairCast, the victim starves"
ip netns add air
ip netns add peer
ip link add wlan0 up type veth peer near netns air
ip address add 10.0.0.1/24 dev wlan0
ip -n peer link add wlan0 up type veth peer far netns air
ip -n peer address add 10.0.0.2/24 dev wlan0
ip -n peer address add 10.0.0.3/24 dev wlan0
ip -n air -batch - <<AIR
link add bridge0 up type bridge
link set near master bridge0 up
link set far master bridge0 up
AIR
tc -n air -batch - <<AIR
qdisc add dev far root handle 1: htb default 2
class add dev far parent 1: classid 1:1 htb rate 607kbit quantum 1500
class add dev far parent 1:1 classid 1:2 htb rate 8kbit ceil 607kbit prio 0 quantum 1500
class add dev far parent 1:1 classid 1:3 htb rate 8kbit ceil 607kbit prio 1 quantum 1500
qdisc add dev far parent 1:3 pfifo limit 25
filter add dev far parent 1: protocol ip u32 match ip protocol 17 0xff match ip dst 10.0.0.3 flowid 1:3
AIR
# shellcheck disable=SC2016 # The variables are Perl's.
ip netns exec peer perl -MIO::Socket::INET -e '
    @ports = map { IO::Socket::INET->new(Proto => "udp", LocalPort => $_) } 5001, 5002;
    sleep' &
perl -MIO::Socket::INET -e '
    @flows = map { IO::Socket::INET->new(Proto => "udp", PeerAddr => "10.0.0.$_") } "2:5001", "3:5002";
    while (1) { $_->send("\0" x 500) for @flows; select undef, undef, undef, 0.0099 }' &
sleep 3
measure
[ $victim -lt 50 ] || fail "the victim does not starve"

step "With the service and a mesh key, the rival yields"
key=/etc/faircast/mesh.key
head -c 32 /dev/urandom | base64 | install -m 640 -g faircast /dev/stdin $key
ip netns exec peer faircastd --iface wlan0 --key-file $key --socket /run/peer.sock 2>/run/peer.log &
sed -i 's/^#interfaces/interfaces/; s/^#key_file/key_file/' $config
systemctl enable --now faircastd
expect_fair
faircastctl status
grep -E '^(Uid|CapEff|Seccomp):' "/proc/$(daemon)/status"

step "A reload keeps the process, and refuses a bad config"
pid=$(daemon)
printf '[[class]]\nname = "reloaded"\nport = 5001\n' >>$config
systemctl reload faircastd
eventually sh -c 'faircastctl flows | grep reloaded'
echo 'wieght = 2' >>$config
if systemctl reload faircastd; then fail "a bad config was taken"; fi

step "An upgrade leaves the daemon running while its config is bad, and otherwise restarts it"
install_package
[ "$(daemon)" = "$pid" ] || fail "the daemon ended"
sed -i /wieght/d $config
chmod g-r $key
install_package
[ "$(daemon)" = "$pid" ] || fail "the daemon ended over a key that it cannot read"
chmod g+r $key
install_package
eventually replaced "$pid"

for signal in KILL STOP; do
    step "systemd replaces the daemon after SIG$signal"
    pid=$(daemon)
    kill -s $signal "$pid"
    eventually replaced "$pid"
done
expect_fair

step "Purging leaves nothing attached, and traffic flowing"
rm $key
dpkg --purge faircast >/dev/null
[ -z "$(tc filter show dev wlan0 ingress; tc filter show dev wlan0 egress)" ] || fail "a filter is left"
[ -z "$(find /etc /run -name '*faircast*')" ] || fail "left: $(find /etc /run -name '*faircast*')"
measure
[ $rival -gt 90 ] || fail "the rival is still thinned"
