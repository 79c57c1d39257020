//! The command line.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, value_parser};
use faircast_gateway as gateway;
use faircast_net::{HostPort, UdpUrl, parse_listen};

use crate::transport::{Algorithm, Format, Key, Options};

/// Congestion-controlled streams across lossy links
#[derive(Parser)]
#[command(name = "faircast", version)]
pub enum Command {
    /// Carry datagrams from a local UDP port to `faircast recv`
    Send(Send),
    /// Hand the datagrams of `faircast send` to a UDP port
    Recv(Recv),
    /// Measure what a path carries
    Perf(Perf),
    /// Give each wireless receiver as much of an RTP stream as its link can carry
    Gateway(Gateway),
    /// Report to `faircast gateway`, and hand its stream to a player
    RtpClient(RtpClient),
    /// Compare the algorithms on a modelled path, in virtual time
    #[cfg(feature = "sim")]
    Sim(Sim),
    /// Check a command's flags and key file, without starting anything
    #[command(subcommand)]
    Check(Checked),
}

#[derive(clap::Subcommand)]
pub enum Checked {
    Send(Send),
    Recv(Recv),
    Gateway(Gateway),
    RtpClient(RtpClient),
}

#[derive(Args)]
pub struct Send {
    /// Where the source sends its datagrams
    #[arg(long, value_name = "udp://ADDR:PORT")]
    pub from: UdpUrl,
    /// The receiver
    #[arg(long, value_name = "HOST:PORT")]
    pub to: HostPort,
    /// What the datagrams hold, which decides those that are dropped first
    #[arg(long, value_enum, default_value_t)]
    pub format: Format,
    /// Send the allowed rate there as JSON, five times a second, for an encoder to follow
    #[arg(long, value_name = "udp://ADDR:PORT")]
    pub rate_to: Option<UdpUrl>,
    #[command(flatten)]
    pub key: KeyFile,
    #[command(flatten)]
    pub report: Report,
    #[command(flatten)]
    pub tuning: Tuning,
}

#[derive(Args)]
pub struct Recv {
    /// Where to wait for the sender; [::] takes IPv4 as well
    #[arg(long, value_name = "ADDR:PORT", value_parser = parse_listen)]
    pub listen: SocketAddr,
    /// Where the player listens
    #[arg(long, value_name = "udp://ADDR:PORT")]
    pub to: UdpUrl,
    #[command(flatten)]
    pub key: KeyFile,
    #[command(flatten)]
    pub report: Report,
}

#[derive(Args)]
#[command(group(clap::ArgGroup::new("role").required(true).args(["listen", "to"])))]
pub struct Perf {
    /// Be the server; [::] takes IPv4 as well
    #[arg(long, value_name = "ADDR:PORT", value_parser = parse_listen, conflicts_with_all = ["Tuning", "seconds", "size"])]
    pub listen: Option<SocketAddr>,
    /// Exit after serving one client
    #[arg(long, conflicts_with = "to")]
    pub once: bool,
    /// Be the client of this server
    #[arg(long, value_name = "HOST:PORT")]
    pub to: Option<HostPort>,
    /// How long to send
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = value_parser!(u32).range(1..))]
    pub seconds: u32,
    /// The size of each datagram
    #[arg(long, value_name = "BYTES", default_value_t = 1316, value_parser = value_parser!(u16).range(1..))]
    pub size: u16,
    /// Print one JSON object for each test
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub key: KeyFile,
    #[command(flatten)]
    pub tuning: Tuning,
}

#[derive(Args)]
pub struct Gateway {
    /// Where the sender's RTP arrives; all RTCP uses the port above
    #[arg(long, value_name = "ADDR:PORT", value_parser = UdpUrl::parse_listen)]
    pub listen: UdpUrl,
    /// A receiver's RTP port; repeat it for each
    #[arg(long, value_name = "HOST:PORT", num_args = 1.., required_unless_present = "guests")]
    pub to: Vec<HostPort>,
    /// Let this many more receivers join with `rtp-client --gateway`
    #[arg(long, value_name = "N")]
    pub guests: Option<u16>,
    /// What the packets hold, which decides those that are dropped first
    #[arg(long, value_enum, default_value_t)]
    pub format: gateway::Format,
    /// The longest that a frame may wait for a slow link [default: 5000]
    #[arg(long, value_name = "MS")]
    pub latency_ms: Option<u32>,
    /// Stop sending to a receiver that has not reported for this long; 0 never stops [default: 25, but one that has never reported is served for good]
    #[arg(long, value_name = "SECONDS")]
    pub timeout_s: Option<u32>,
    #[command(flatten)]
    pub key: KeyFile,
    #[command(flatten)]
    pub report: Report,
}

#[derive(Args)]
pub struct RtpClient {
    /// Where the gateway's RTP arrives; RTCP uses the port above
    #[arg(long, value_name = "ADDR:PORT", value_parser = parse_listen)]
    pub listen: SocketAddr,
    /// Where the player listens; sender reports go to the port above
    #[arg(long, value_name = "udp://ADDR:PORT")]
    pub to: UdpUrl,
    /// Ask this gateway for its stream, as a guest; give the port that it listens on
    #[arg(long, value_name = "HOST:PORT")]
    pub gateway: Option<HostPort>,
    #[command(flatten)]
    pub key: KeyFile,
    #[command(flatten)]
    pub report: Report,
}

#[cfg(feature = "sim")]
#[derive(Args)]
pub struct Sim {
    /// A TOML file, or a built-in study: overview, delay, adtfrc, manet, multfrc, wmpld,
    /// wmpld-assumptions, grca or gateway
    pub scenario: PathBuf,
    /// The seed of the first run
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub seed: u32,
    /// How many runs, with consecutive seeds, make each figure
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u32).range(1..))]
    pub runs: u32,
    /// Draw the first run's rate over time
    #[arg(long, value_name = "FILE.svg")]
    pub plot: Option<PathBuf>,
}

#[derive(Args)]
pub struct KeyFile {
    /// A secret that both ends share; make one with `head -c 32 /dev/urandom | sha256sum | head -c 64`
    #[arg(long, value_name = "FILE")]
    pub key_file: Option<PathBuf>,
}

impl KeyFile {
    pub fn load(&self) -> io::Result<Option<Key>> {
        self.key_file.as_ref().map(Key::from_file).transpose()
    }
}

#[derive(Args)]
pub struct Report {
    /// Print the stream's state every second
    #[arg(long)]
    pub stats: bool,
    /// Print it as JSON, with every counter
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
#[command(next_help_heading = "Rate control")]
pub struct Tuning {
    /// The algorithm
    #[arg(long, value_name = "NAME", value_enum, default_value_t)]
    pub cc: Algorithm,
    /// The most that queueing and retransmission may delay a datagram
    #[arg(long, value_name = "MS", default_value_t = Options::default().latency.as_millis() as u64)]
    pub latency_ms: u64,
    /// Never send lost data again
    #[arg(long)]
    pub no_retransmit: bool,
    /// Never send faster than this, such as 800k or 2.5M
    #[arg(long, value_name = "RATE", value_parser = faircast_net::parse_rate)]
    pub max_bps: Option<u64>,
    /// The largest IP packet; longer datagrams are split
    #[arg(long, value_name = "BYTES", default_value_t = Options::default().mtu)]
    pub mtu: u16,
    /// The discount levels of multfrc-lerd
    #[arg(long, value_name = "D,D,...", value_delimiter = ',', default_values_t = Options::default().discounts)]
    pub discounts: Vec<f64>,
}

impl Tuning {
    pub fn options(self, key: Option<Key>) -> Options {
        let mut options = Options::default();
        (options.cc, options.format, options.key) = (self.cc, Format::Opaque, key);
        options.latency = Duration::from_millis(self.latency_ms);
        options.retransmit = !self.no_retransmit;
        (options.max_bps, options.mtu) = (self.max_bps, self.mtu);
        options.discounts = self.discounts;
        options
    }
}
