//! Three namespaces in a row: a wired host, an access point whose `tbf` is the wireless link, and a
//! mobile host. Programs are given as lines of words.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};
use serde_json::Value;

use crate::binaries;
use crate::daemon::wait_until;
use crate::netns::Netns;
use crate::process::{self, Process};

pub const WIRED: &str = "10.0.1.2";
pub const MOBILE: &str = "10.0.2.2";

pub struct Cell {
    pub wired: Netns,
    pub access: Netns,
    pub mobile: Netns,
    /// Where programs run, and leave their logs.
    pub directory: PathBuf,
}

impl Cell {
    pub fn new(directory: PathBuf) -> Result<Self> {
        fs::create_dir_all(&directory)?;
        let (wired, access, mobile) = (Netns::new()?, Netns::new()?, Netns::new()?);
        for (net, host) in [(1, &wired), (2, &mobile)] {
            access.veth(&format!("port{net}"), host, "eth0")?;
            access.ip(&format!("addr add 10.0.{net}.1/24 dev port{net}"))?;
            // Without segmentation offload, TCP's packets meet the queue one by one.
            host.ip(&format!(
                "link set eth0 gso_max_segs 1
                 addr add 10.0.{net}.2/24 dev eth0
                 route add default via 10.0.{net}.1"
            ))?;
        }
        access.sysctl(&[("net.ipv4.ip_forward", "1")])?;
        Ok(Self {
            wired,
            access,
            mobile,
            directory,
        })
    }

    /// The queue holds 100 ms, and the bucket `burst` bytes.
    pub fn limit(&self, bps: u32, burst: u32) -> Result<()> {
        let tbf = format!("tbf rate {bps} burst {burst} latency 100ms");
        let line = format!("tc qdisc replace dev port2 root {tbf}");
        self.run(&self.access, &line).map(drop)
    }

    pub fn run(&self, netns: &Netns, line: &str) -> Result<String> {
        process::output(binaries::command(netns, line)?.current_dir(&self.directory))
    }

    pub fn json(&self, netns: &Netns, line: &str) -> Result<Value> {
        let json = serde_json::from_str(&self.run(netns, line)?);
        json.with_context(|| format!("`{line}` printed no JSON"))
    }

    /// Its output goes to `NAME.out`, and its log to `NAME.log`.
    pub fn spawn(&self, netns: &Netns, name: &str, line: &str) -> Result<Process> {
        let [output, log] = ["out", "log"].map(|end| self.directory.join(format!("{name}.{end}")));
        let mut command = binaries::command(netns, line)?;
        Process::spawn_with_output(command.current_dir(&self.directory), &output, &log)
    }

    /// Like [`Self::spawn`], but returns once it listens on `port`, by TCP or UDP.
    pub fn serve(&self, netns: &Netns, name: &str, port: u16, line: &str) -> Result<Process> {
        let mut process = self.spawn(netns, name, line)?;
        wait_until(&format!("{name} listens"), || {
            process.ensure_running()?;
            let sockets = self.run(netns, &format!("ss -Hlntu sport = :{port}"))?;
            Ok(!sockets.is_empty())
        })?;
        Ok(process)
    }

    /// The bytes and the packets that the link has carried, and the packets that it has dropped.
    pub fn link(&self) -> Result<[f64; 3]> {
        let qdiscs = self.json(&self.access, "tc -s -j qdisc show dev port2")?;
        let [bytes, packets, drops] = ["bytes", "packets", "drops"].map(|k| qdiscs[0][k].as_f64());
        let all = || Some([bytes?, packets?, drops?]);
        all().context("tc printed no counters")
    }

    /// The hash of each picture that a file decodes to.
    pub fn pictures(&self, options: &str, file: &str) -> Result<Vec<String>> {
        let output = "-an -fps_mode passthrough -f framemd5 -";
        let line = format!("ffmpeg -nostdin -v error {options} -i {file} {output}");
        Ok(hashes(&self.run(&self.mobile, &line)?))
    }
}

/// From ffmpeg's `framemd5` format.
pub fn hashes(listing: &str) -> Vec<String> {
    let rows = listing.lines().filter(|row| !row.starts_with('#'));
    let hashes = rows.filter_map(|row| row.rsplit(' ').next());
    hashes.map(String::from).collect()
}
