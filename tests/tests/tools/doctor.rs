//! Each fault is made for real, and the fix that `doctor` prints is run and must cure it.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};
use aya::programs::tc::TcAttachOptions;
use aya::programs::{LinkOrder, SchedClassifier, TcAttachType, Xdp, XdpMode};
use faircast::plane::{self, Hook, Options, Plane, Role};
use faircast_tests::binaries;
use faircast_tests::daemon::wait_until;
use faircast_tests::line::{Line, sh};
use faircast_tests::netns::Netns;
use faircast_tests::process;
use serde_json::Value;

use crate::{faircastctl, faircastd};

struct Findings(Vec<Value>);

impl Findings {
    /// With no `PATH`, so that it cannot lean on `ip`, `tc` or `iw`.
    fn of(command: &mut Command) -> Result<Self> {
        let output = command.arg("--json").env("PATH", "").output()?;
        let diagnosis: Value = serde_json::from_slice(&output.stdout)
            .with_context(|| String::from_utf8_lossy(&output.stderr).into_owned())?;
        let findings = diagnosis["findings"].as_array().context("no findings")?;
        let failed = findings.iter().any(|finding| finding["verdict"] == "fail");
        assert_eq!(output.status.code(), Some(failed.into()));
        assert_eq!(diagnosis["ok"], !failed);
        Ok(Self(findings.clone()))
    }

    /// Each that is not ok, as `check verdict`.
    fn troubles(&self) -> Vec<String> {
        let troubles = self.0.iter().filter(|finding| finding["verdict"] != "ok");
        let brief = |f: &Value| format!("{} {}", f["check"], f["verdict"]).replace('"', "");
        troubles.map(brief).collect()
    }

    fn field(&self, check: &str, name: &str) -> Vec<&str> {
        let findings = self.0.iter().filter(|finding| finding["check"] == check);
        findings.filter_map(|f| f[name].as_str()).collect()
    }
}

/// A healthy router with no daemon. The dot in `w0.5` is one that `sysctl` would misread.
struct Router {
    netns: Netns,
    socket: PathBuf,
}

const WITHOUT_DAEMON: [&str; 2] = ["daemon warn", "neighbors unknown"];

impl Router {
    fn new() -> Result<Self> {
        let netns = Netns::new()?;
        netns.sysctl(&[
            ("net.ipv4.ip_forward", "1"),
            ("net.ipv4.conf.all.rp_filter", "0"),
            ("net.ipv4.conf.default.rp_filter", "0"),
        ])?;
        netns.veth("w0.5", &netns, "peer")?;
        netns.ip("address add 10.0.0.1/24 dev w0.5")?;
        let socket = "no-such-socket".into();
        Ok(Self { netns, socket })
    }

    fn doctor(&self, arguments: &str) -> Result<Findings> {
        let arguments = format!("doctor {arguments}");
        Findings::of(&mut faircastctl(&self.netns, &self.socket, &arguments)?)
    }

    /// `expected` is all that is wrong, and is gone once the fixes have been run.
    fn cure(&self, expected: &[&str]) -> Result<()> {
        let mut findings = self.doctor("w0.5")?;
        findings
            .0
            .retain(|f| f["check"] != "daemon" && f["check"] != "neighbors");
        assert_eq!(findings.troubles(), expected, "{:#?}", findings.0);
        for fix in findings.0.iter().filter_map(|f| f["fix"].as_str()) {
            sh(&self.netns, fix)?;
        }
        assert_eq!(self.doctor("w0.5")?.troubles(), WITHOUT_DAEMON);
        Ok(())
    }
}

#[test]
fn a_healthy_router_passes_and_is_left_as_it_was() -> Result<()> {
    let router = Router::new()?;
    let state =
        "tc qdisc; nft list ruleset; ip -4 -d address | grep -v state; sysctl net.ipv4.conf";
    let before = sh(&router.netns, state)?;
    assert_eq!(
        router.doctor("--iface w0.5 --fast-path")?.troubles(),
        WITHOUT_DAEMON
    );
    assert_eq!(
        router.doctor("")?.field("link", "interface"),
        ["peer", "w0.5"]
    );
    assert_eq!(
        router.doctor("w9")?.troubles(),
        ["daemon warn", "link fail"]
    );
    assert_eq!(sh(&router.netns, state)?, before);
    Ok(())
}

#[test]
fn each_fix_cures_its_fault() -> Result<()> {
    let router = Router::new()?;
    let refuse = |how: &str| {
        let chain = format!("chain in {{ type filter hook input priority 0; {how}; }}");
        router
            .netns
            .nft(&format!("flush ruleset\ntable inet t {{\n{chain}\n}}"))
    };
    refuse("policy drop; tcp dport 22 accept")?;
    sh(
        &router.netns,
        "ip link set w0.5 down mtu 1400
         sysctl -w net.ipv4.ip_forward=0 net/ipv4/conf/w0.5/rp_filter=1 net.ipv4.conf.all.rp_filter=2",
    )?;
    router.cure(&[
        "link fail",
        "mtu warn",
        "forwarding warn",
        "rp_filter warn",
        "firewall warn",
    ])?;

    refuse("udp dport 6797 drop")?;
    router.netns.ip("address add fd00::1/64 dev w0.5 nodad")?;
    router.cure(&["forwarding warn", "firewall warn"])?;
    refuse("counter drop")?;
    router.cure(&["firewall warn"])
}

#[test]
fn a_port_of_a_bridge_is_fit_and_the_bridge_is_not() -> Result<()> {
    let router = Router::new()?;
    (router.netns).ip("link add br0 up type bridge\nlink set w0.5 master br0")?;
    (router.netns).ip("link add lan up master br0 type veth")?;
    assert_eq!(router.doctor("w0.5")?.troubles(), WITHOUT_DAEMON);
    assert_eq!(router.doctor("br0")?.field("mesh", "verdict"), ["warn"]);
    Ok(())
}

#[test]
fn a_tunnel_is_given_no_mtu_that_the_kernel_would_refuse() -> Result<()> {
    let router = Router::new()?;
    (router.netns).ip("link add vx up type vxlan id 9 remote 10.0.0.2 dev w0.5 dstport 4789")?;
    let findings = router.doctor("vx")?;
    assert_eq!(findings.field("mtu", "verdict"), ["warn"]);
    assert!(findings.field("mtu", "fix").is_empty());
    Ok(())
}

#[test]
fn filters_are_named_and_those_in_front_are_warned_of() -> Result<()> {
    let mut router = Router::new()?;
    let daemon = faircastd(&router.netns, "--iface w0.5")?;
    router.socket = daemon.socket();
    sh(
        &router.netns,
        "tc qdisc add dev w0.5 clsact; tc filter add dev w0.5 egress pref 7 bpf bytecode '1,6 0 0 0'",
    )?;
    let findings = router.doctor("")?;
    let detail = "running after FairCast: bpf (TC egress, pref 7)";
    assert_eq!(findings.field("filters", "detail"), [detail]);

    let mut foreign = aya::Ebpf::load(plane::BASELINES)?;
    router.netns.enter(|| {
        let mut programs = foreign.programs_mut().map(|(_, program)| program);
        let tc: &mut SchedClassifier = programs.find_map(|p| p.try_into().ok()).unwrap();
        tc.load()?;
        let first = TcAttachOptions::TcxOrder(LinkOrder::first());
        tc.attach_with_options("w0.5", TcAttachType::Ingress, first)?;
        drop(programs);
        let mut programs = foreign.programs_mut().map(|(_, program)| program);
        let xdp: &mut Xdp = programs.find_map(|p| p.try_into().ok()).unwrap();
        xdp.load()?;
        Ok(xdp.attach("w0.5", XdpMode::Skb)?)
    })?;
    let findings = router.doctor("")?;
    assert_eq!(findings.field("filters", "verdict"), ["warn", "warn", "ok"]);
    assert_eq!(
        findings.field("filters", "fix"),
        ["ip link set dev w0.5 xdpgeneric off"]
    );
    assert!(findings.field("filters", "detail")[1].contains("(TCX ingress) runs first"));
    assert_eq!(
        router.doctor("--fast-path")?.field("filters", "verdict")[0],
        "fail"
    );
    Ok(())
}

#[test]
fn the_filters_of_a_killed_daemon_can_be_removed() -> Result<()> {
    let router = Router::new()?;
    router.netns.enter(|| {
        let (max_flows, fast_path) = (1, false);
        let mut plane = Plane::load(Options {
            max_flows,
            fast_path,
        })?;
        drop(plane.attach_by(Hook::Clsact, "w0.5", Role::Ethernet)?);
        let program: &mut SchedClassifier = plane.program("faircast_out")?.try_into()?;
        std::mem::forget(plane::clsact::attach(
            program,
            "w0.5",
            TcAttachType::Egress,
        )?);
        Ok(())
    })?;
    router.cure(&["filters warn"])
}

#[test]
fn a_daemon_is_asked_for_its_interfaces_and_neighbours() -> Result<()> {
    let line = Line::new()?;
    let mut daemon = faircastd(&line.router, "--iface west")?;
    let socket = daemon.socket();
    let doctor = |netns| Findings::of(&mut faircastctl(netns, &socket, "doctor")?);
    assert_ne!(doctor(&line.router)?.field("neighbors", "verdict"), ["ok"]);
    let _neighbor = faircastd(&line.source, "--iface eth0")?;
    wait_until("it is heard", || {
        Ok(doctor(&line.router)?.field("neighbors", "detail") == ["1 heard"])
    })?;
    assert_eq!(doctor(&line.router)?.field("link", "interface"), ["west"]);
    assert_eq!(
        doctor(&line.sink)?.troubles(),
        ["daemon unknown", "link unknown"]
    );

    line.router.ip("link set west mtu 1600")?;
    assert_eq!(doctor(&line.router)?.field("mtu", "verdict"), ["warn"]);
    daemon.process.signal(libc::SIGSTOP);
    assert_eq!(doctor(&line.router)?.field("daemon", "verdict"), ["fail"]);
    daemon.process.signal(libc::SIGCONT);
    Ok(())
}

#[test]
fn without_privileges_it_says_what_it_could_not_check() -> Result<()> {
    let router = Router::new()?;
    let setpriv = sh(&router.netns, "command -v setpriv")?;
    let mut command = router.netns.command(setpriv.trim());
    command.args(["--bounding-set=-all", "--inh-caps=-all"]);
    command.arg(binaries::path("faircastctl")?);
    let findings = Findings::of(command.args(["--socket", "no-such-socket", "doctor", "w0.5"]))?;
    assert_eq!(findings.field("privileges", "verdict"), ["fail"]);
    assert_eq!(findings.field("bpf", "verdict"), ["unknown"]);
    assert_eq!(findings.field("firewall", "verdict"), ["unknown"]);
    assert_eq!(findings.field("mesh", "verdict"), ["ok"]);
    Ok(())
}

#[test]
fn odd_names_stay_text_in_the_terminal_and_in_the_shell() -> Result<()> {
    let router = Router::new()?;
    let run = |line: &str| faircastctl(&router.netns, &router.socket, line);
    let name = "\x1b'$(x)\u{202e}";
    let add = ["link", "add", name, "type", "veth"];
    process::output(router.netns.command("ip").args(add))?;
    for line in ["doctor NAME", "doctor NAME --json", "check NAME"] {
        let output = run(&line.replace("NAME", name))?.output()?;
        let printed = String::from_utf8([output.stdout, output.stderr].concat())?;
        assert!(
            printed.contains("202e") && !printed.contains(['\x1b', '\u{202e}']),
            "{printed}"
        );
    }
    sh(&router.netns, router.doctor(name)?.field("link", "fix")[0])?;
    assert!(router.doctor(name)?.field("link", "fix").is_empty());
    Ok(())
}
