//! `--metrics`, as Prometheus meets it.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use faircast_tests::daemon::wait_until;
use faircast_tests::line::Line;
use faircast_tests::netns::Netns;
use faircast_tests::packet::Family;
use faircast_tests::process;
use faircast_tests::traffic::Udp;

use crate::{Config, Forger, ROUTER, lone_router, start};

const MANUAL: &str = include_str!("../../../docs/reference/metrics.md");
const ADDRESS: &str = "127.0.0.1:9797";

pub const CONFIG: &str = r#"
    [[class]]
    name = "a\"} 1\n\\\u001b[2J\u009b"
    [[send]]
    from = "udp://127.0.0.1:5000"
    to = "127.0.0.1:7000"
    [[recv]]
    listen = "127.0.0.1:7000"
    to = "udp://127.0.0.1:6000"
    [[gateway]]
    listen = "127.0.0.1:5004"
    to = ["127.0.0.1:6002"]
"#;

fn connect(netns: &Netns) -> Result<TcpStream> {
    let stream = netns.enter(|| Ok(TcpStream::connect(ADDRESS)?))?;
    stream.set_read_timeout(Some(Duration::from_secs(60)))?;
    Ok(stream)
}

fn scrape(netns: &Netns) -> Result<String> {
    let (mut stream, mut answer) = (connect(netns)?, String::new());
    stream.write_all(b"GET /metrics HTTP/1.1\r\nHost: router\r\n\r\n")?;
    stream.read_to_string(&mut answer)?;
    let (head, page) = answer.split_once("\r\n\r\n").context("no answer")?;
    let length = format!("Content-Length: {}\r\n", page.len());
    assert!(
        head.starts_with("HTTP/1.1 200 ") && head.contains(&length),
        "{head}"
    );
    Ok(page.to_owned())
}

#[test]
fn the_page_passes_promtool_and_matches_the_manual() -> Result<()> {
    let (line, config) = (Line::new()?, Config::new(CONFIG)?);
    let _source = start(&line.source, "--iface eth0 --mode observe")?;
    let router = config.start(
        &line.router,
        &format!("{ROUTER} --mode observe --metrics {ADDRESS}"),
    )?;
    let udp = Udp::open(&line, Family::V4)?;
    wait_until("loss is measured", || {
        udp.deliver(100)?;
        Ok(scrape(&line.router)?.contains("neighbor_loss_ratio"))
    })?;
    let stripped = router.counter("stripped")?;
    let page = scrape(&line.router)?;

    let mut promtool = Command::new("promtool");
    process::output_with_input(promtool.args(["check", "metrics"]), |to| {
        Ok(to.write_all(page.as_bytes())?)
    })?;
    let (listed, _) = MANUAL.split_once("## Worth").context("no alerts")?;
    let served =
        (page.lines()).filter_map(|it| it.strip_prefix("# TYPE faircast_")?.split(' ').next());
    let cells = (listed.lines()).filter_map(|it| it.strip_prefix('|')?.split('|').next());
    let listed = cells.flat_map(|cell| cell.split('`').skip(1).step_by(2));
    assert_eq!(BTreeSet::from_iter(served), BTreeSet::from_iter(listed));
    // Of a sample, its name and the names of its labels.
    let shape = |line: &str| {
        let words = line.trim_end_matches(|c| c != ' ' && !line.starts_with('#'));
        String::from_iter(words.replace("\\\"", "").split('"').step_by(2))
    };
    let shapes = BTreeSet::from_iter(page.lines().map(shape));
    for released in include_str!("../../released/metrics.txt").lines() {
        assert!(shapes.contains(&shape(released)), "no {released}");
    }
    let sample = page
        .lines()
        .find_map(|line| line.strip_prefix("faircast_stamps_stripped_total "));
    assert!(stripped > 0 && sample.context("no sample")?.parse::<u64>()? >= stripped);

    assert!(
        page.contains(r#"{class="a\"} 1\\n\\\\u{1b}[2J\\u{9b}"} 1"#),
        "{page}"
    );
    let json = router.ctl("flows --json")?;
    assert!(!json.trim_end().contains(char::is_control));
    assert_eq!(
        router.query("flows")?["flows"][0]["class"],
        "a\"} 1\n\\\u{1b}[2J\u{9b}"
    );
    Ok(())
}

#[test]
fn neither_neighbours_nor_clients_can_swell_or_stall_it() -> Result<()> {
    let netns = lone_router()?;
    let daemon = start(&netns, &format!("--iface wlan0 --metrics {ADDRESS}"))?;
    let forger = Forger::new(&netns, "other")?;
    wait_until("there are many neighbours", || {
        (0..100).try_for_each(|number| forger.send([6, 0, 0, 0, 0, number], 1500, &[]))?;
        Ok(daemon.query("status")?["interfaces"][0]["neighbors"] == 100)
    })?;
    let stalled = (0..12)
        .map(|_| connect(&netns))
        .collect::<Result<Vec<_>>>()?;
    let page = scrape(&netns)?;
    assert_eq!(page.matches("neighbor_lambda_ratio{").count(), 64);
    for mut client in stalled {
        assert_eq!(client.read(&mut [0])?, 0, "it is hung up on");
    }
    Ok(())
}
