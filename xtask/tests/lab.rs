//! `cargo xtask lab` as a user runs it, on plain Linux. Needs root.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread;
use std::time::Duration;

use anyhow::Result;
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
        let json: Value = serde_json::from_slice(&fs::read(out.join("results.json"))?)?;
        let plain = &json["variants"]["plain"];
        let figure = |pointer| plain.pointer(pointer).and_then(Value::as_f64).unwrap();

        let halved = figure("/deliveries/0/overall");
        assert!((0.4..0.6).contains(&halved), "{halved}");
        let tcp = figure("/transfers/0/goodput_bps");
        assert!((1e6..1.8e6).contains(&tcp), "{tcp} on a 2 Mbit/s link");
        assert_eq!(figure("/transfers/1/goodput_bps"), 6002.0);
        assert_eq!(figure("/videos/0/intact"), 1.0);
        assert!(out.join("delivery.svg").exists() && out.join("video.png").exists());
    }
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
    assert!(children.lines().count() >= 4, "{children}");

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
