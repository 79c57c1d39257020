//! Asks the local `faircastd` what one of this program's UDP flows should send.
//!
//! The daemon listens on an abstract datagram socket, which needs no privilege and belongs to one
//! network namespace, as the flows do. A question is `SOURCE DESTINATION`. The answer repeats it, and
//! adds a space and the rate, or `-` for no limit.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{self, UnixDatagram};
use std::time::Duration;
use std::{fmt, io};

use socket2::{Domain, SockAddr, Socket, Type};

/// The abstract socket's name.
pub const NAME: &str = "faircastd.advice";
/// Longer than any question or answer, in bytes.
pub const MAX_LEN: usize = 160;
/// The daemon changes its mind no more often.
const ASK: Duration = Duration::from_millis(250);
/// Advice lapses when the daemon has been silent this long, as its orders to the kernel do.
const LIFE: Duration = Duration::from_secs(2);

/// A flow, as its socket knows it. The source's address may be unspecified.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Ends {
    pub source: SocketAddr,
    pub destination: SocketAddr,
}

impl Ends {
    /// As the packets have them: with no scope, and IPv4 as itself.
    pub fn new(source: SocketAddr, destination: SocketAddr) -> Self {
        let plain = |end: SocketAddr| SocketAddr::new(end.ip().to_canonical(), end.port());
        Self {
            source: plain(source),
            destination: plain(destination),
        }
    }

    pub fn parse(question: &[u8]) -> Option<Self> {
        let (source, destination) = str::from_utf8(question).ok()?.split_once(' ')?;
        Some(Self::new(source.parse().ok()?, destination.parse().ok()?))
    }

    pub fn answer(self, bps: Option<u64>) -> String {
        bps.map_or_else(|| format!("{self} -"), |bps| format!("{self} {bps}"))
    }
}

impl fmt::Display for Ends {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} {}", self.source, self.destination)
    }
}

struct Known {
    asked: Duration,
    /// The rate, and when it came.
    advice: Option<(u64, Duration)>,
}

/// Never blocks and never fails: with no daemon there is no advice. One serves any number of flows.
pub struct Adviser {
    link: Option<(UnixDatagram, net::SocketAddr)>,
    flows: HashMap<Ends, Known>,
    read: Duration,
}

impl Default for Adviser {
    fn default() -> Self {
        Self::named(NAME)
    }
}

impl Adviser {
    /// For a daemon on another abstract socket than [`NAME`].
    pub fn named(name: &str) -> Self {
        let open = || -> io::Result<_> {
            let socket = Socket::new(Domain::UNIX, Type::DGRAM.nonblocking(), None)?;
            // The kernel picks a name, for the answers to come to.
            socket.bind(&SockAddr::unix("")?)?;
            Ok((socket.into(), net::SocketAddr::from_abstract_name(name)?))
        };
        Self {
            link: open().ok(),
            flows: HashMap::new(),
            read: Duration::ZERO,
        }
    }

    /// The bits a second that the flow should send, IP and UDP headers included; `None` while it may
    /// send what it likes. Call it at least once a second, and only if the flow will obey: asking
    /// tells the daemon so. Calling it for every packet is cheap.
    pub fn rate(
        &mut self,
        now: Duration,
        source: SocketAddr,
        destination: SocketAddr,
    ) -> Option<u64> {
        let (socket, daemon) = self.link.as_ref()?;
        if now >= self.read + ASK / 5 {
            self.read = now;
            self.flows.retain(|_, known| now < known.asked + LIFE);
            let mut buffer = [0; MAX_LEN];
            // Bounded, since anyone may write to the socket.
            for _ in 0..=2 * self.flows.len() {
                let Ok((len, from)) = socket.recv_from(&mut buffer) else {
                    break;
                };
                if from.as_abstract_name() == daemon.as_abstract_name()
                    && let Some((ends, bps)) = parse_answer(&buffer[..len])
                    && let Some(known) = self.flows.get_mut(&ends)
                {
                    known.advice = bps.map(|bps| (bps, now));
                }
            }
        }
        let ends = Ends::new(source, destination);
        let ask = || {
            _ = socket.send_to_addr(ends.to_string().as_bytes(), daemon);
            now
        };
        let known = self.flows.entry(ends).or_insert_with(|| Known {
            asked: ask(),
            advice: None,
        });
        if now >= known.asked + ASK {
            known.asked = ask();
        }
        let (bps, heard) = known.advice?;
        (now < heard + LIFE).then_some(bps)
    }
}

fn parse_answer(answer: &[u8]) -> Option<(Ends, Option<u64>)> {
    let (question, bps) = str::from_utf8(answer).ok()?.rsplit_once(' ')?;
    Some((Ends::parse(question.as_bytes())?, bps.parse().ok()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn advice_comes_from_the_daemon_is_lifted_and_lapses_without_it() {
        let name = format!("faircast-test.{}", std::process::id());
        let mut adviser = Adviser::named(&name);
        let [source, destination] = ["[::]:4000", "[::ffff:10.0.0.2]:5000"].map(|end| end.parse());
        let (source, destination) = (source.unwrap(), destination.unwrap());
        let mut rate = |beat: u32| adviser.rate(ASK * beat, source, destination);
        assert_eq!(rate(0), None);

        let address = net::SocketAddr::from_abstract_name(&name).unwrap();
        let daemon = UnixDatagram::bind_addr(&address).unwrap();
        daemon.set_nonblocking(true).unwrap();
        let answer = |bps| {
            let mut buffer = [0; MAX_LEN];
            let (len, from) = daemon.recv_from(&mut buffer).unwrap();
            assert_eq!(&buffer[..len], b"[::]:4000 10.0.0.2:5000");
            let answer = Ends::parse(&buffer[..len]).unwrap().answer(bps);
            daemon.send_to_addr(answer.as_bytes(), &from).unwrap();
        };
        assert_eq!(rate(1), None);
        for (beat, bps) in (2..).zip([Some(800_000), None, Some(5)]) {
            answer(bps);
            assert_eq!(rate(beat), bps);
        }
        drop(daemon);
        assert_eq!([rate(8), rate(11), rate(12)], [Some(5), Some(5), None]);
    }
}
