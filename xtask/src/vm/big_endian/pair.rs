//! A router of each byte order, with a plain host behind it. The big one is the guest, and its two
//! cables are tap devices in namespaces that lead nowhere else.
//!
//! ```text
//! host eth0 --- lan [big] radio --- radio [little] lan --- eth0 host
//!        10.0.0.0/24        10.0.2.0/24          10.0.1.0/24
//! ```

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use faircast_tests::daemon::{Daemon, wait_until, wait_within};
use faircast_tests::line;
use faircast_tests::netns::Netns;
use faircast_tests::packet::Family;
use faircast_tests::scratch::Scratch;
use faircast_tests::traffic::{Path, Udp, deliver_everything};
use serde_json::Value;

use crate::dist::musl;
use crate::vm::debian::Arch;
use crate::vm::guest::Guest;

const KEY: &str = "AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8=";
const GROUPS: [&str; 2] = ["239.77.0.1", "ff05::77:1"];
/// It carries a third of [`Udp::load`].
const NARROW: &str = "tbf rate 400kbit burst 3000 latency 300ms";
/// For the emulator to verify and compile every program, on a busy machine.
const STARTUP: Duration = Duration::from_secs(300);

/// Either router, as a way to run a line of shell on it.
struct Router<'a> {
    name: &'static str,
    sh: &'a dyn Fn(&str) -> Result<String>,
    /// Holds its programs.
    bin: String,
    /// Holds its config, its key and its socket.
    run: String,
}

impl Router<'_> {
    fn ctl(&self, words: &str) -> Result<String> {
        let Self { bin, run, .. } = self;
        (self.sh)(&format!("{bin}/faircastctl --socket {run}/socket {words}"))
    }

    fn query(&self, view: &str) -> Result<Value> {
        Ok(serde_json::from_str(&self.ctl(&format!("{view} --json"))?)?)
    }

    fn counter(&self, name: &str) -> Result<u64> {
        let counter = self.query("status")?["counters"][name].as_u64();
        counter.with_context(|| format!("no counter {name}"))
    }

    /// `side` is the number of its LAN.
    fn plug(&self, side: u8) -> Result<()> {
        let (own, other, far) = (side + 1, 2 - side, 1 - side);
        (self.sh)(&format!(
            "cd /proc/sys/net; echo 1 >ipv4/ip_forward; echo 1 >ipv6/conf/all/forwarding
             for port in lan radio; do echo 0 >ipv6/conf/$port/accept_dad; ip link set $port up; done
             ip address add 10.0.{side}.1/24 dev lan; ip address add fd00:{side}::1/64 dev lan
             ip address add 10.0.2.{own}/24 dev radio; ip address add fd00:2::{own}/64 dev radio
             ip route add 10.0.{far}.0/24 via 10.0.2.{other}
             ip route add fd00:{far}::/64 via fd00:2::{other}"
        ))
        .map(drop)
    }

    fn configure(&self, mode: &str) -> Result<()> {
        let config = format!("mode = \"{mode}\"\nmulticast.lan = [\"lan\"]");
        (self.sh)(&format!("echo '{config}' >{}/config", self.run)).map(drop)
    }

    fn flags(&self) -> String {
        format!(
            "--iface radio --config {0}/config --key-file {0}/key",
            self.run
        )
    }
}

pub fn run(guest: Guest) -> Result<()> {
    let (hosts, netns) = ([Netns::new()?, Netns::new()?], Netns::new()?);
    let faircastd = musl::programs(Arch::Mips)?.join("faircastd");
    guest.add(faircastd, "/usr/bin/faircastd")?;
    let native = crate::vm::build([].into_iter())?;
    let (_, faircastd) = native.first().context("cargo built no program")?;
    let faircastd = faircastd.with_file_name("faircastd");
    let scratch = Scratch::new()?;
    fs::write(scratch.join("key"), KEY)?;
    fs::set_permissions(scratch.join("key"), PermissionsExt::from_mode(0o600))?;
    guest.add(scratch.join("key"), "/run/key")?;

    let shell = guest.shell(&netns, ["eth0", "radio"])?;
    shell.run(
        "ln -s faircastd /usr/bin/faircastctl
         ip link set eth0 name lan; ip link set eth1 name radio",
    )?;
    netns.ip(&format!("link set eth0 netns {}", hosts[0].path()))?;
    netns.veth("lan", &hosts[1], "eth0")?;
    for (side, host) in hosts.iter().enumerate() {
        host.sysctl(&[("net.ipv6.conf.eth0.accept_dad", "0")])?;
        host.ip(&format!(
            "link set eth0 up
             address add 10.0.{side}.2/24 dev eth0
             address add fd00:{side}::2/64 dev eth0 nodad
             route add default via 10.0.{side}.1
             route add ::/0 via fd00:{side}::1"
        ))?;
    }
    let routers = [
        Router {
            name: "big",
            sh: &|script| shell.run(script),
            bin: "/usr/bin".into(),
            run: "/run".into(),
        },
        Router {
            name: "little",
            sh: &|script| line::sh(&netns, script),
            bin: faircastd.with_file_name("").display().to_string(),
            run: scratch.display().to_string(),
        },
    ];
    for (side, router) in (0..).zip(&routers) {
        router.plug(side)?;
        // At first they only observe, so that an emulator's delays are not taken for congestion.
        router.configure("observe")?;
    }
    let [big, little] = &routers;
    println!("{}", big.ctl("doctor --fast-path radio")?);
    shell.run(&format!(
        "faircastd {} --socket /run/socket >/run/log 2>&1 &",
        big.flags()
    ))?;
    let is_up = || Ok(big.ctl("status").is_ok());
    let waited = wait_within("the big router's daemon answers", STARTUP, is_up);
    waited.with_context(|| shell.run("cat /run/log").unwrap_or_default())?;
    let daemon = Daemon::start(&faircastd, &netns, &little.flags())?;
    std::os::unix::fs::symlink(daemon.socket(), scratch.join("socket"))?;

    let [v4, v6] = Family::BOTH.map(|family| [line::source(family), line::sink(family)]);
    let ends = hosts.each_ref();
    let outcome = check(&routers, Path { ends, v4, v6 });
    if outcome.is_err() {
        println!(
            "{}\n{}",
            shell.run("cat /proc/interrupts /run/log")?,
            daemon.log()?
        );
        for router in &routers {
            let status = router.ctl("status");
            println!("{}", status.unwrap_or_else(|error| format!("{error:#}")));
        }
    }
    outcome
}

fn check([big, little]: &[Router; 2], path: Path) -> Result<()> {
    for router in [big, little] {
        wait_until("the routers believe each other's reports", || {
            let neighbors = router.query("neighbors").unwrap_or_default();
            Ok(neighbors["neighbors"][0].is_object())
        })?;
    }
    let ways = [(big, little, path), (little, big, path.reversed())];
    for (from, to, path) in ways {
        forward(from, to, path).with_context(|| format!("from {} to {}", from.name, to.name))?;
    }
    for router in [big, little] {
        router.configure("enforce")?;
        router.ctl("reload")?;
    }
    for (from, to, path) in ways {
        for family in Family::BOTH {
            let what = || format!("{family:?} from {} to {}", from.name, to.name);
            thin(from, to, &Udp::open(path, family)?).with_context(what)?;
        }
    }
    for router in [big, little] {
        let mesh = router.query("mesh")?;
        ensure!(mesh["nodes"][1].is_object(), "{} sees {mesh}", router.name);
        for name in ["errors", "disregarded"] {
            ensure!(router.counter(name)? == 0, "{} counts {name}", router.name);
        }
    }
    Ok(())
}

/// Everything arrives whole, groups too, and the second router reads each stamp of the first.
fn forward(from: &Router, to: &Router, path: Path) -> Result<()> {
    deliver_everything(path, &Udp::both(path)?)?;
    for group in GROUPS {
        let flow = Udp::multicast(path, group.parse()?)?;
        wait_until("the group finds its member", || {
            flow.load()?;
            Ok(flow.drain()? >= 90)
        })?;
    }
    wait_until("every stamp has been stripped", || {
        let stamped = from.counter("stamped")?;
        Ok(stamped > 0 && stamped == to.counter("stripped")?)
    })?;
    let stamps = from.counter("stamped")?;
    println!(
        "{} stamped {stamps}, and {} stripped them",
        from.name, to.name
    );
    Ok(())
}

/// The second router measures a narrow hop by the first one's stamps, and has it drop.
fn thin(from: &Router, to: &Router, flow: &Udp) -> Result<()> {
    let before = from.counter("dropped")?;
    (from.sh)(&format!("tc qdisc add dev radio root {NARROW}"))?;
    wait_until("FairCast drops", || {
        (0..5).try_for_each(|_| flow.load())?;
        Ok(from.counter("dropped")? > before + 200)
    })?;
    let dropped = from.counter("dropped")? - before;
    println!("{} dropped {dropped}, as {} asked", from.name, to.name);
    (from.sh)("tc qdisc del dev radio root")?;
    wait_until("the thinning ends", || {
        flow.drain()?;
        flow.load()?;
        Ok(flow.drain()? >= 100)
    })
}
