//! A cell with the sender and the gateway on its wired host, and the receivers on its mobile one.

use std::ops::Deref;
use std::{env, fs, thread};

use anyhow::{Context, Result, ensure};
use faircast_gateway::GatewayStats;
use faircast_tests::cell;
pub use faircast_tests::cell::{MOBILE as HOST, WIRED as GATEWAY};
use faircast_tests::daemon::wait_until;
use faircast_tests::process::Process;

/// The gateway's RTP port.
pub const PORT: u16 = 5004;

pub struct Cell(cell::Cell);

impl Deref for Cell {
    type Target = cell::Cell;

    fn deref(&self) -> &cell::Cell {
        &self.0
    }
}

impl Cell {
    pub fn new(name: &str, bps: u32) -> Result<Self> {
        let directory = env::temp_dir().join(format!("faircast-{name}-{}", std::process::id()));
        let cell = Self(cell::Cell::new(directory)?);
        cell.shape(bps).map(|()| cell)
    }

    pub fn shape(&self, bps: u32) -> Result<()> {
        self.limit(bps, 8192)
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
