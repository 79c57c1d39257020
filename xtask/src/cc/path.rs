//! Three namespaces in a row: sender, router and receiver. The router's `tbf` is the bottleneck.

use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use faircast_tests::netns::Netns;
use faircast_tests::process::{self, Process};
use serde_json::Value;

use crate::workspace;

pub const RECEIVER: &str = "10.0.2.2";

pub struct Path {
    pub sender: Netns,
    router: Netns,
    pub receiver: Netns,
    pub directory: PathBuf,
}

impl Path {
    /// The queue holds 100 ms. Packets are lost after it, so they use the link, as on a radio.
    /// They are lost on the way back too.
    pub fn new(name: &str, bps: u64, loss_percent: u32) -> Result<Self> {
        let directory = workspace::target().join("cc").join(name);
        fs::create_dir_all(&directory)?;
        let path = Self {
            sender: Netns::new()?,
            router: Netns::new()?,
            receiver: Netns::new()?,
            directory,
        };
        for (net, host) in [(1, &path.sender), (2, &path.receiver)] {
            path.router.veth(&format!("port{net}"), host, "eth0")?;
            path.router
                .ip(&format!("addr add 10.0.{net}.1/24 dev port{net}"))?;
            // Without segmentation offload, TCP's packets meet the queue one by one.
            host.ip(&format!(
                "link set eth0 gso_max_segs 1\naddr add 10.0.{net}.2/24 dev eth0\nroute add default via 10.0.{net}.1"
            ))?;
            if loss_percent > 0 {
                host.nft(&format!(
                    "table ip radio {{ chain in {{ type filter hook prerouting priority 0; \
                     iifname eth0 numgen random mod 100 < {loss_percent} drop; }}; }}"
                ))?;
            }
        }
        path.router.sysctl(&[("net.ipv4.ip_forward", "1")])?;
        let qdisc = format!("tc qdisc add dev port2 root tbf rate {bps} burst 3000 latency 100ms");
        process::output(&mut command(&path.router, &qdisc))?;
        Ok(path)
    }

    pub fn spawn(&self, netns: &Netns, name: &str, line: &str) -> Result<Process> {
        Process::spawn(
            &mut command(netns, line),
            &self.directory.join(format!("{name}.log")),
        )
    }

    /// The share of the packets offered to the queue that it dropped.
    pub fn overflow(&self) -> Result<f64> {
        let qdisc = &json(&self.router, "tc -s -j qdisc show dev port2")?[0];
        let dropped = number(qdisc, "/drops")?;
        Ok(dropped / (dropped + number(qdisc, "/packets")?))
    }
}

/// Arguments are separated by spaces. `faircast` is the release build.
pub fn command(netns: &Netns, line: &str) -> Command {
    let mut words = line.split_whitespace();
    let mut command = match words.next().unwrap_or_default() {
        "faircast" => netns.command(workspace::target().join("release/faircast")),
        program => netns.command(program),
    };
    command.args(words);
    command
}

pub fn json(netns: &Netns, line: &str) -> Result<Value> {
    serde_json::from_str(&process::output(&mut command(netns, line))?)
        .with_context(|| format!("`{line}` printed no JSON"))
}

pub fn number(value: &Value, pointer: &str) -> Result<f64> {
    value
        .pointer(pointer)
        .and_then(Value::as_f64)
        .with_context(|| format!("no {pointer} in {value}"))
}

/// Waits until something listens on `port`, by TCP or UDP.
pub fn await_port(netns: &Netns, port: u16) -> Result<()> {
    let deadline = Instant::now() + Duration::from_secs(10);
    while process::output(&mut command(netns, &format!("ss -Hlntu sport = :{port}")))?.is_empty() {
        ensure!(
            Instant::now() < deadline,
            "nothing listens on port {port}; see the logs in target/cc"
        );
        thread::sleep(Duration::from_millis(20));
    }
    Ok(())
}

/// Runs `work` on every item at once.
pub fn side_by_side<I: Send, T: Send>(
    items: impl IntoIterator<Item = I>,
    work: impl Fn(I) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    thread::scope(|scope| {
        let threads: Vec<_> = items
            .into_iter()
            .map(|item| scope.spawn(|| work(item)))
            .collect();
        threads
            .into_iter()
            .map(|thread| thread.join().expect("a measurement panicked"))
            .collect()
    })
}
