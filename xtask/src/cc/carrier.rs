//! The programs that carry a stream, each started on the loopback of a namespace of its own.

use std::fs;
use std::net::UdpSocket;
use std::path::Path;

use anyhow::Result;
use faircast_tests::binaries;
use faircast_tests::netns::Netns;
use faircast_tests::process::Process;

/// Where the sender takes the stream, the player does, and the receiver listens.
pub const SOURCE: &str = "127.0.0.1:5000";
pub const PLAYER: &str = "127.0.0.1:6000";
pub const RECEIVER: &str = "127.0.0.1:7000";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Carrier {
    FairCast,
    Srt,
    /// With AES, since FairCast always encrypts.
    SrtEncrypted,
    Rist,
}

/// The receiver and the sender.
pub struct Ends([Process; 2]);

impl Carrier {
    pub fn name(self) -> &'static str {
        match self {
            Self::FairCast => "faircast",
            Self::Srt => "SRT",
            Self::SrtEncrypted => "SRT, encrypted",
            Self::Rist => "RIST",
        }
    }

    /// The sender sends `to` the receiver, or to a path that leads there. But for the latency in
    /// milliseconds, all have their defaults.
    pub fn start(self, netns: &Netns, directory: &Path, to: &str, latency: u64) -> Result<Ends> {
        let (from, player) = (format!("udp://{SOURCE}"), format!("udp://{PLAYER}"));
        let srt = |options: &str| {
            let options = format!("latency={latency}{options}");
            [
                format!("srt-live-transmit srt://{RECEIVER}?mode=listener&{options} {player}"),
                format!("srt-live-transmit {from} srt://{to}?{options}"),
            ]
        };
        let [recv, send] = match self {
            Self::FairCast => [
                format!("faircast recv --listen {RECEIVER} --to {player} --stats"),
                format!("faircast send --from {from} --to {to} --latency-ms {latency} --stats"),
            ],
            Self::Srt => srt(""),
            Self::SrtEncrypted => srt("&passphrase=a-fair-comparison"),
            Self::Rist => [
                format!("ristreceiver -i rist://@{RECEIVER}?buffer={latency} -o {player}"),
                format!("ristsender -i udp://@{SOURCE} -o rist://{to}?buffer={latency}"),
            ],
        };
        fs::create_dir_all(directory)?;
        let spawn = |line: &str, log: &str| {
            Process::spawn(&mut binaries::command(netns, line)?, &directory.join(log))
        };
        Ok(Ends([spawn(&recv, "recv.log")?, spawn(&send, "send.log")?]))
    }
}

impl Ends {
    pub fn ensure_running(&mut self) -> Result<()> {
        self.0.iter_mut().try_for_each(Process::ensure_running)
    }

    /// The processor time of both so far, in seconds.
    pub fn cpu(&self) -> Result<f64> {
        Ok((self.0[0].busy()? + self.0[1].busy()?).as_secs_f64())
    }
}

pub fn socket(netns: &Netns, address: &str) -> Result<UdpSocket> {
    let socket = netns.enter(|| Ok(UdpSocket::bind(address)?))?;
    socket2::SockRef::from(&socket).set_recv_buffer_size(4 << 20)?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}
