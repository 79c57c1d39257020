//! `cargo xtask lab` as a user runs it. Needs root.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread;
use std::time::Duration;

use anyhow::Result;
use faircast_tests::binaries;
use faircast_tests::process::{self, Process};
use serde_json::Value;

/// Four meshes that cannot hear each other, one for each kind of traffic.
const ISLANDS: &str = r#"
nodes = [[0, 0], [200, 0], [400, 0], [3000, 0], [3200, 0], [6000, 0], [6200, 0], [9000, 0], [9200, 0]]
radio = { mbps = 2, carrier_sense_dbm = -96, queue = 50 }
noise = { 1 = 0.5 }
flow = [
  { path = [0, 1, 2], pps = 100, bytes = 100 },
  { path = [3, 4], tcp = true },
  { path = [5, 6], server = ["sleep", "60"], client = ["echo", '{"goodput_bps": {port}}'] },
  { path = [7, 8], video_kbps = 50, film = true },
]"#;

/// The same for what 802.11n adds. The third link is overloaded by a third.
const N_ISLANDS: &str = r#"
nodes = [[0, 0], [200, 0], [400, 0], [3000, 0], [3200, 0], [6000, 0], [6200, 0], [9000, 0], [9200, 0]]
radio = { standard = "n", mcs = 0, carrier_sense_dbm = -82 }
flow = [
  { path = [3, 4], tcp_kbps = 10000, dscp = 8, connections = 2 },
  { path = [0, 1, 2], video_kbps = 300, gop = 10, encrypted = true },
  { path = [5, 6], pps = 850, bytes = 1200 },
  { path = [5, 6], pps = 50, bytes = 172 },
  { path = [7, 8], video_kbps = 300, gop = 10, over = "tcp", deadline = 3 },
  { path = [7, 8], video_kbps = 300, gop = 10, over = "srt", deadline = 3 },
  { path = [7, 8], page_kb = 50 },
]"#;

/// Reads figures from a scene's `results.json`, by their paths below `variants`.
fn figures(out: &Path) -> Result<impl Fn(&str) -> f64 + use<>> {
    let json: Value = serde_json::from_slice(&fs::read(out.join("results.json"))?)?;
    Ok(move |path: &str| {
        let figure = json["variants"].pointer(path).and_then(Value::as_f64);
        figure.unwrap_or_else(|| panic!("there is no figure at {path}"))
    })
}

fn lab(name: &str, scene: &str) -> Result<(Command, PathBuf)> {
    let out = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("lab-{name}"));
    let _ = fs::remove_dir_all(&out);
    fs::create_dir_all(&out)?;
    let file = out.join("islands.toml");
    fs::write(&file, scene)?;
    let mut lab = Command::new(env!("CARGO_BIN_EXE_xtask"));
    lab.arg("lab").arg(file).arg("--out").arg(&out);
    lab.args(["--only", "plain", "--bin-dir", ".", "--seconds", "5"]);
    Ok((lab, out.join("islands")))
}

#[test]
fn every_kind_of_flow_is_measured_over_both_ip_versions() -> Result<()> {
    for ipv6 in [false, true] {
        let (mut lab, out) = lab("kinds", &format!("ipv6 = {ipv6}{ISLANDS}"))?;
        process::output(&mut lab)?;
        let figure = figures(&out)?;

        let halved = figure("/plain/deliveries/0/overall");
        assert!((0.4..0.6).contains(&halved), "{halved}");
        let tcp = figure("/plain/transfers/0/goodput_bps");
        assert!((1e6..1.8e6).contains(&tcp), "{tcp} on a 2 Mbit/s link");
        assert_eq!(figure("/plain/transfers/1/goodput_bps"), 6002.0);
        assert_eq!(figure("/plain/videos/0/intact"), 1.0);
        assert!(out.join("delivery.svg").exists() && out.join("video.png").exists());
    }
    Ok(())
}

#[test]
fn on_802_11n_flows_have_queues_of_their_own_over_both_ip_versions() -> Result<()> {
    for ipv6 in [false, true] {
        let (mut lab, out) = lab("n-kinds", &format!("ipv6 = {ipv6}{N_ISLANDS}"))?;
        let table = process::output(&mut lab)?;
        let figure = figures(&out)?;
        let share = |flow| figure(&format!("/plain/deliveries/{flow}/overall"));
        let delay = |flow| figure(&format!("/plain/deliveries/{flow}/delay/median_ms"));

        assert!((0.35..0.65).contains(&share(0)), "{table}");
        assert_eq!(figure("/plain/deliveries/1/packets"), 1.0, "{table}");
        assert!(share(1) > 0.5, "{table}");
        assert!(share(2) < 0.95 && share(3) == 1.0, "{table}");
        assert_eq!([4, 5, 6].map(share), [1.0; 3], "{table}");
        assert!(delay(5) > 500.0, "SRT holds each packet: {table}");
        assert!(delay(2) > delay(3), "{table}");
    }
    Ok(())
}

/// The one test that would notice if the daemons, the plane and the law together stopped working.
#[test]
fn faircast_helps_a_starved_camera() -> Result<()> {
    let out = Path::new(env!("CARGO_TARGET_TMPDIR")).join("lab-camera");
    let mut lab = Command::new(env!("CARGO_BIN_EXE_xtask"));
    lab.args(["lab", "n-slow-cameras", "--seconds", "28", "--from", "10"]);
    lab.arg("--bin-dir").arg(binaries::path("")?);
    let table = process::output(lab.arg("--out").arg(&out))?;
    println!("{table}");

    // The gain is about 0.6. A busy machine takes some of it, by making frames late.
    let figure = figures(&out.join("n-slow-cameras"))?;
    assert!(figure("/level/worst") > figure("/plain/worst") + 0.2);
    assert!(out.join("n-slow-cameras/video.png").exists());
    Ok(())
}

#[test]
fn ctrl_c_leaves_no_process_behind() -> Result<()> {
    let (mut lab, out) = lab("interrupt", ISLANDS)?;
    let log = out.with_extension("log");
    let mut lab = Process::spawn(&mut lab, &log)?;
    while !out.join("plain-1/flow3.client.log").exists() {
        lab.ensure_running()?;
        thread::sleep(Duration::from_millis(50));
    }
    let children = process::output(Command::new("pgrep").args(["-P", &lab.id().to_string()]))?;
    assert!(children.lines().count() >= 2, "{children}");

    lab.signal(libc::SIGINT);
    let status = lab.wait(Duration::from_secs(10))?;
    assert_eq!(status.and_then(|status| status.code()), Some(1));
    assert!(fs::read_to_string(log)?.ends_with("error: interrupted\n"));
    for child in children.lines() {
        assert!(!Path::new("/proc").join(child).exists(), "{child} lives");
    }
    Ok(())
}

#[test]
fn a_program_that_fails_is_quoted() -> Result<()> {
    let scene = ISLANDS.replace(r#""sleep", "60""#, r#""sleep", "a while""#);
    let (mut lab, _) = lab("failure", &scene)?;
    let output = lab.env("LC_ALL", "C").output()?;
    let complaint = String::from_utf8(output.stderr)?;
    assert!(!output.status.success());
    assert!(
        complaint.contains("seed 1: sleep ended (exit status: 1)"),
        "{complaint}"
    );
    Ok(())
}
