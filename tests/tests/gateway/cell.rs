//! Three namespaces in a row: the sender with the gateway, an access point whose `tbf` is the
//! wireless link, and the mobile hosts.

use std::path::PathBuf;
use std::process::Command;
use std::{env, fs, thread};

use anyhow::{Context, Result, ensure};
use faircast::gateway::GatewayStats;
use faircast_tests::daemon::wait_until;
use faircast_tests::netns::Netns;
use faircast_tests::process::Process;
use faircast_tests::{binaries, process};
use serde_json::Value;

pub const GATEWAY: &str = "10.0.1.2";
pub const HOST: &str = "10.0.2.2";
/// The gateway's RTP port.
pub const PORT: u16 = 5004;

pub struct Cell {
    pub wired: Netns,
    access: Netns,
    pub mobile: Netns,
    pub directory: PathBuf,
}

impl Cell {
    pub fn new(name: &str, bps: u32) -> Result<Self> {
        let directory = env::temp_dir().join(format!("faircast-{name}-{}", std::process::id()));
        fs::create_dir_all(&directory)?;
        let cell = Self {
            wired: Netns::new()?,
            access: Netns::new()?,
            mobile: Netns::new()?,
            directory,
        };
        for (net, host) in [(1, &cell.wired), (2, &cell.mobile)] {
            cell.access.veth(&format!("port{net}"), host, "eth0")?;
            (cell.access).ip(&format!("addr add 10.0.{net}.1/24 dev port{net}"))?;
            host.ip(&format!(
                "addr add 10.0.{net}.2/24 dev eth0\nroute add default via 10.0.{net}.1"
            ))?;
        }
        cell.access.sysctl(&[("net.ipv4.ip_forward", "1")])?;
        cell.shape(bps)?;
        Ok(cell)
    }

    pub fn shape(&self, bps: u32) -> Result<()> {
        let tbf = format!("tc qdisc replace dev port2 root tbf rate {bps} burst 8k latency 100ms");
        self.run(&self.access, &tbf).map(drop)
    }

    /// Arguments are separated by spaces, and files are in the cell's directory.
    fn command(&self, netns: &Netns, line: &str) -> Result<Command> {
        let mut words = line.split_whitespace();
        let mut command = match words.next().unwrap_or_default() {
            own if own.starts_with("faircast") => netns.command(binaries::path(own)?),
            program => netns.command(program),
        };
        command.args(words).current_dir(&self.directory);
        Ok(command)
    }

    pub fn run(&self, netns: &Netns, line: &str) -> Result<String> {
        process::output(&mut self.command(netns, line)?)
    }

    /// Its output goes to `NAME.out`, and its log to `NAME.log`.
    pub fn spawn(&self, netns: &Netns, name: &str, line: &str) -> Result<Process> {
        let [output, log] =
            ["out", "log"].map(|kind| self.directory.join(format!("{name}.{kind}")));
        Process::spawn_with_output(&mut self.command(netns, line)?, &output, &log)
    }

    /// Like [`Self::spawn`], but returns once it listens on `port`.
    pub fn serve(&self, netns: &Netns, name: &str, port: u16, line: &str) -> Result<Process> {
        let mut process = self.spawn(netns, name, line)?;
        wait_until(&format!("{name} listens"), || {
            process.ensure_running()?;
            let sockets = self.run(netns, &format!("ss -Hlnu sport = :{port}"))?;
            Ok(!sockets.is_empty())
        })?;
        Ok(process)
    }

    /// For receivers on these ports of the mobile host.
    pub fn gateway(&self, ports: &[u16], options: &str) -> Result<Process> {
        let to = ports.iter().map(|port| format!(" --to {HOST}:{port}"));
        let to: String = to.collect();
        let line = format!("faircast gateway --listen 0.0.0.0:{PORT}{to} --json {options}");
        self.serve(&self.wired, "gateway", PORT + 1, &line)
    }

    /// Its player is 1000 ports higher.
    pub fn client(&self, port: u16, options: &str) -> Result<Process> {
        let line = format!(
            "faircast rtp-client --listen 0.0.0.0:{port} --to udp://127.0.0.1:{} {options}",
            port + 1000
        );
        self.serve(&self.mobile, &format!("client-{port}"), port + 1, &line)
    }

    /// The first snapshot from now on that satisfies `wanted`.
    pub fn until(
        &self,
        what: &str,
        wanted: impl Fn(&GatewayStats) -> bool,
    ) -> Result<GatewayStats> {
        let read = || fs::read_to_string(self.directory.join("gateway.out"));
        let (seen, mut last) = (read()?.lines().count(), GatewayStats::default());
        let waited = wait_until(what, || {
            let text = read()?;
            let lines = text.lines().skip(seen);
            let newest = lines
                .filter_map(|line| serde_json::from_str(line).ok())
                .last();
            Ok(newest.is_some_and(|stats| {
                last = stats;
                wanted(&last)
            }))
        });
        waited.with_context(|| format!("{last:#?}"))?;
        Ok(last)
    }

    /// The bytes and the packets that the link has carried, and the packets that it has dropped.
    pub fn link(&self) -> Result<[f64; 3]> {
        let text = self.run(&self.access, "tc -s -j qdisc show dev port2")?;
        let qdiscs: Value = serde_json::from_str(&text)?;
        let [bytes, packets, drops] = ["bytes", "packets", "drops"].map(|k| qdiscs[0][k].as_f64());
        let all = || Some([bytes?, packets?, drops?]);
        all().context("tc printed no counters")
    }

    /// Records all that the gateway sends and is sent over the link.
    pub fn capture(&self) -> Result<Process> {
        let dumpcap = self.spawn(&self.access, "capture", "dumpcap -q -i port1 -f udp -w -")?;
        wait_until("the capture runs", || {
            Ok(fs::metadata(self.directory.join("capture.out"))?.len() > 0)
        })?;
        Ok(dumpcap)
    }

    /// Fails unless tshark finds H.264 and both kinds of report on `ports`, and nothing wrong.
    pub fn dissect(&self, mut capture: Process, ports: &[u16]) -> Result<()> {
        capture.stop()?;
        let decode =
            |port: &u16| format!(" -d udp.port=={port},rtp -d udp.port=={},rtcp", port + 1);
        let line = format!(
            "tshark -r capture.out{} -d udp.port=={},rtcp -d rtp.pt==96,h264 -T fields \
             -e frame.protocols -e rtcp.pt -e rtcp.length_check -e _ws.malformed -e _ws.expert.message",
            ports.iter().map(decode).collect::<String>(),
            PORT + 1,
        );
        let rows = self.run(&self.mobile, &line)?;
        for wanted in [":rtp:h264", "\t200,202", "\t201,202"] {
            ensure!(rows.contains(wanted), "tshark saw no {wanted}");
        }
        for row in rows.lines() {
            let fields: Vec<_> = row.split('\t').collect();
            let known = fields[0].contains(":rtp") || ["1", "True"].contains(&fields[2]);
            // It does not read slices, and takes some ports that the kernel picks for traceroute's.
            let harmless = ["[Not decoded yet]", "Possible traceroute"];
            let remark =
                !fields[4].is_empty() && !harmless.iter().any(|h| fields[4].starts_with(h));
            ensure!(known && fields[3].is_empty() && !remark, "tshark: {row}");
        }
        Ok(())
    }
}

impl Drop for Cell {
    fn drop(&mut self) {
        if !thread::panicking() && env::var_os("KEEP").is_none() {
            _ = fs::remove_dir_all(&self.directory);
        }
    }
}
