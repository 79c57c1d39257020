//! What a real daemon tells its operator, on a link that is too slow.

use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use anyhow::{Context, Result};
use faircast_tests::binaries;
use faircast_tests::daemon::{Daemon, wait_until};
use faircast_tests::line::{Line, sh};
use faircast_tests::scratch::Scratch;
use serde_json::{Value, json};

use crate::record::{Datagram, record, replay};
use crate::stream::{LIVE, RTP, ffmpeg};

/// As long as [`wait_until`] waits.
const SECONDS: usize = 60;
const BLIND: &str = ":5003 is being thinned blind";

fn flow(daemon: &Daemon, port: u16) -> Result<Value> {
    let flows = daemon.query("flows")?;
    let mut flows = flows["flows"].as_array().context("no flows")?.iter();
    let to_port = |flow: &&Value| flow["destination"] == format!("10.0.1.2:{port}");
    Ok(flows.find(to_port).cloned().unwrap_or_default())
}

fn check(line: &Line, daemon: &Daemon, last: &Daemon) -> Result<()> {
    let expected = json!([["h264", false], ["voice", false], ["unknown", true]]);
    wait_until("only the tunnel is thinned blind", || {
        let taken_for = |port| flow(daemon, port).map(|f| json!([f["content"], f["blind"]]));
        let found: Result<Value> = (5001..=5003).map(taken_for).collect();
        Ok(found? == expected)
    })?;
    // The law may pause between two questions.
    wait_until("flows says so", || {
        let table = daemon.ctl("flows")?;
        let words = ["TAKEN FOR", "h264", "voice", "unknown, blind"];
        Ok(words.iter().all(|word| table.contains(word)))
    })?;
    let advises = |text: &str| text.contains(BLIND) && text.contains("mark layers AF41 to AF43");
    wait_until("status says so", || Ok(advises(&daemon.ctl("status")?)))?;
    wait_until("doctor says so", || {
        let mut doctor = line.router.command(binaries::path("faircastctl")?);
        doctor.arg("--socket").arg(daemon.socket());
        let diagnosis: Value =
            serde_json::from_slice(&doctor.args(["doctor", "--json"]).output()?.stdout)?;
        let mut findings = diagnosis["findings"]
            .as_array()
            .context("no findings")?
            .iter();
        Ok(findings.any(|f| f["verdict"] == "warn" && advises(&f.to_string())))
    })?;
    wait_until(
        "the last router knows them too, and the camera's frames",
        || {
            let (camera, call) = (flow(last, 5001)?, flow(last, 5002)?);
            Ok(camera["content"] == "h264"
                && call["content"] == "voice"
                && camera["frames"]["shown"].is_f64())
        },
    )?;
    let trace = daemon.ctl("trace 10.0.1.2:5001")?;
    assert!(trace.contains("of its frames can be shown"), "{trace}");
    assert_eq!(flow(daemon, 5002)?["dropped"], 0);
    Ok(())
}

#[test]
fn flows_status_and_doctor_say_what_a_flow_was_taken_for() -> Result<()> {
    let camera = record(&ffmpeg(SECONDS, &format!("{LIVE} -g 25 {RTP}")))?;
    let g711 = "-ar 8000 -c:a pcm_mulaw -f rtp rtp://127.0.0.1:5004?pkt_size=172";
    let call = record(&format!(
        "ffmpeg -v error -f lavfi -i sine=d={SECONDS} {g711}"
    ))?;
    let noise = |packet: &Datagram| packet.iter().map(|_| fastrand::u8(..)).collect();
    let tunnel = camera.iter().map(noise).collect();

    let line = Line::new()?;
    sh(
        &line.router,
        "tc qdisc add dev east root tbf rate 550kbit burst 3000 latency 300ms",
    )?;
    let faircastd = binaries::path("faircastd")?;
    let scratch = Scratch::new()?;
    let config = scratch.join("config");
    std::fs::write(&config, "[[class]]\nport = 5003\npayload = 'video'\n")?;
    let arguments = format!("--iface east --config {}", config.display());
    let router = Daemon::start(&faircastd, &line.router, &arguments)?;
    let sink = Daemon::start(&faircastd, &line.sink, "--iface eth0")?;
    sink.wait_for_neighbors(1)?;
    let socket = &line.source.enter(|| Ok(UdpSocket::bind("0.0.0.0:5000")?))?;
    let done = &AtomicBool::new(false);
    thread::scope(|scope| {
        for (datagrams, port) in [&camera, &call, &tunnel].into_iter().zip(5001..) {
            let wanted = || !done.load(Ordering::Relaxed);
            scope.spawn(move || replay(socket, ("10.0.1.2", port), datagrams, SECONDS, wanted));
        }
        let checked = check(&line, &router, &sink);
        done.store(true, Ordering::Relaxed);
        checked
    })
}
