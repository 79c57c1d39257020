//! The control socket's protocol, and its client: one request line in, one line of JSON out.

use std::io::{self, ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use faircast_mesh::Mode;
use faircast_mesh::operator::Selector;
use serde::{Deserialize, Serialize};
use socket2::{Domain, SockAddr, Socket, Type};

pub const DEFAULT_SOCKET: &str = "/run/faircastd.sock";
/// Neither end waits longer for the other.
pub const TIMEOUT: Duration = Duration::from_secs(5);
/// How long a flow that has stopped is expected back, perhaps on another port.
pub const RECONNECT: Duration = Duration::from_secs(10);
/// Long enough for a usual turn, since surveys take air that the trial would then miss.
pub const LONGEST_STEP: Duration = Duration::from_secs(90);
/// The flows that a router tells of because a question names them.
pub const MAX_NAMED: usize = 6;

#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Request {
    Status,
    Flows,
    Neighbors,
    Reload,
    /// For every router in the mesh.
    Survey(Question),
    Advise(Selector),
    /// Only so many of the flows.
    Worst(usize),
    /// The same, once a flow has been found.
    Follow(Selector, Followed),
}

/// The flow that was last advised.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub struct Followed {
    pub source: SocketAddr,
    pub destination: SocketAddr,
    /// Since it was last found.
    pub missing_s: u32,
}

impl Request {
    pub fn parse(line: &[u8]) -> Result<Self> {
        serde_json::from_slice(line)
            .map_err(|_| anyhow!("this faircastd does not know that request; upgrade it"))
    }
}

/// What a survey asks. It crosses the mesh too, so variants are only ever added, at the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Question {
    Mesh,
    Trace(Selector),
    Prefer {
        flows: Selector,
        /// In 256ths. `None` undoes a preference.
        weight: Option<u16>,
        seconds: Option<u32>,
    },
    /// The mesh, and the paths of the flows that the live page's viewers have picked.
    Watch([Option<Selector>; MAX_NAMED]),
    /// The incidents between so many seconds ago and so many.
    History {
        since_s: u32,
        until_s: u32,
    },
    /// The last ten minutes' figures and the last day's incidents, for the live page.
    Trend,
    Trial(Step),
}

/// One step of a trial. It holds until its turn ends, but no longer than [`LONGEST_STEP`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Step {
    /// Drawn at random for each trial.
    pub trial: u32,
    pub turn: u8,
    /// `None` before the first turn and after the last: each router is in its own mode.
    pub mode: Option<Mode>,
    /// From now until flows are measured, and until the turn ends.
    pub settle_ms: u32,
    pub left_ms: u32,
}

impl Question {
    /// The flows that it names.
    pub fn selectors(self) -> Vec<Selector> {
        match self {
            Self::Trace(flows) | Self::Prefer { flows, .. } => vec![flows],
            Self::Watch(picked) => picked.into_iter().flatten().collect(),
            Self::Mesh | Self::History { .. } | Self::Trend | Self::Trial(_) => Vec::new(),
        }
    }
}

#[derive(Deserialize, Serialize)]
pub struct Failure {
    pub error: String,
}

/// Where a daemon that is starting says so.
pub fn mark(path: &Path) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(".starting");
    name.into()
}

/// Whether a daemon is still loading its programs, and will then answer on `path`.
pub fn is_starting(path: &Path) -> bool {
    UnixDatagram::unbound().is_ok_and(|socket| socket.connect(mark(path)).is_ok())
}

/// A hung daemon's backlog fills up, and a plain `connect` would then wait for ever.
pub fn connect(path: &Path) -> io::Result<UnixStream> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.set_write_timeout(Some(TIMEOUT))?;
    socket.set_read_timeout(Some(TIMEOUT))?;
    socket.connect(&SockAddr::unix(path)?)?;
    Ok(socket.into())
}

/// Asks the daemon on `path`, and returns its JSON.
pub fn call(path: &Path, request: Request) -> Result<Vec<u8>> {
    let exchange = || -> io::Result<_> {
        let mut stream = connect(path)?;
        writeln!(stream, "{}", serde_json::to_string(&request)?)?;
        let mut answer = Vec::new();
        stream.read_to_end(&mut answer)?;
        Ok(answer)
    };
    let shown = path.display();
    let answer = exchange().map_err(|error| match error.kind() {
        _ if is_starting(path) => anyhow!("faircastd is starting on {shown}; try again in a moment"),
        ErrorKind::NotFound | ErrorKind::ConnectionRefused => anyhow!(
            "no faircastd is running on {shown}; start one with `faircastd --iface IFACE`, or pass --socket"
        ),
        ErrorKind::PermissionDenied => anyhow!("permission denied on {shown}; run this as root, with sudo"),
        ErrorKind::WouldBlock => anyhow!("the faircastd on {shown} does not answer; restart it"),
        _ => anyhow!("cannot talk to faircastd on {shown}: {error}"),
    })?;
    match serde_json::from_slice(&answer) {
        Ok(Failure { error }) => bail!(error),
        Err(_) => Ok(answer),
    }
}
