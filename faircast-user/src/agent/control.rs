//! The control socket: one request line in, one line of JSON out.

use std::fs;
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, PermissionsExt};
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail};
use nix::sys::stat::{Mode, fchmod};
use serde::{Deserialize, Serialize};
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixListener;
use tokio::sync::{mpsc, oneshot};

use super::clients::{self, TIMEOUT};
use super::operator::account::Question;
use crate::mesh::operator::Selector;
use crate::text::printable_json;

pub const DEFAULT_SOCKET: &str = "/run/faircastd.sock";

const MAX_REQUEST: u64 = 256;
const BACKLOG: i32 = 128;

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
}

impl Request {
    pub fn parse(line: &[u8]) -> Result<Self> {
        serde_json::from_slice(line)
            .map_err(|_| anyhow!("this faircastd does not know that request; upgrade it"))
    }
}

/// Where an answer goes: what [`render`] gave, or one line about what went wrong.
pub type Reply = oneshot::Sender<Result<Arc<str>>>;
pub type Call = (Request, Reply);

pub fn render(answer: &impl Serialize) -> Result<Arc<str>> {
    Ok(printable_json(&serde_json::to_string(answer)?).into())
}

#[derive(Deserialize, Serialize)]
struct Failure {
    error: String,
}

/// Removes its socket when dropped.
pub struct Server(PathBuf);

impl Server {
    /// Marks that a daemon is starting on `path`, until the result is dropped. The control socket
    /// cannot, since scripts take its appearance for readiness. A dead daemon's mark refuses callers.
    pub fn announce(path: &Path) -> Option<(Self, Socket)> {
        let mark = mark(path);
        if !is_starting(path) {
            Self::clear(&mark).ok()?;
        }
        let socket = bind(&mark, Type::DGRAM).ok()?;
        Some((Self(mark), socket))
    }

    /// Makes way for a new socket, and says so early if it cannot.
    pub fn clear(path: &Path) -> Result<()> {
        let shown = path.display();
        match fs::symlink_metadata(path) {
            Err(_) => Ok(()),
            Ok(file) if !file.file_type().is_socket() => {
                bail!("{shown} exists and is not a socket; choose another --socket")
            }
            Ok(_)
                if connect(path)
                    .err()
                    .is_none_or(|error| error.kind() == ErrorKind::WouldBlock) =>
            {
                bail!("another faircastd answers on {shown}; stop it, or choose another --socket")
            }
            Ok(_) => fs::remove_file(path).with_context(|| format!("cannot replace {shown}")),
        }
    }

    pub fn start(path: &Path, calls: mpsc::Sender<Call>) -> Result<Self> {
        let listen = || -> io::Result<_> {
            let socket = bind(path, Type::STREAM.nonblocking())?;
            socket.listen(BACKLOG)?;
            UnixListener::from_std(socket.into())
        };
        let listener = listen().map_err(|error| {
            anyhow!(
                "cannot make the socket {}: {error}; choose another --socket",
                path.display()
            )
        })?;
        tokio::spawn(async move {
            let accept = || async { Ok(serve(listener.accept().await?.0, calls.clone())) };
            clients::serve(accept).await;
        });
        Ok(Self(path.to_owned()))
    }
}

fn bind(path: &Path, kind: Type) -> io::Result<Socket> {
    let directory = path.parent().unwrap_or(Path::new(""));
    (fs::DirBuilder::new().recursive(true).mode(0o755)).create(directory)?;
    let socket = Socket::new(Domain::UNIX, kind, None)?;
    // Linux gives the file the socket's own mode, so it is never open to others.
    fchmod(&socket, Mode::S_IRUSR | Mode::S_IWUSR)?;
    socket.bind(&SockAddr::unix(path)?)?;
    fs::set_permissions(path, fs::Permissions::from_mode(0o660))?;
    Ok(socket)
}

fn mark(path: &Path) -> PathBuf {
    path.with_added_extension("starting")
}

/// Whether a daemon is still loading its programs, and will then answer on `path`.
pub fn is_starting(path: &Path) -> bool {
    UnixDatagram::unbound().is_ok_and(|socket| socket.connect(mark(path)).is_ok())
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

async fn serve(mut stream: tokio::net::UnixStream, calls: mpsc::Sender<Call>) -> Result<()> {
    let mut line = Vec::new();
    BufReader::new((&mut stream).take(MAX_REQUEST))
        .read_until(b'\n', &mut line)
        .await?;
    let answer = async {
        let request = Request::parse(&line)?;
        let (reply, answer) = oneshot::channel();
        calls.send((request, reply)).await?;
        answer.await?
    };
    let json = answer.await.or_else(|error: anyhow::Error| {
        let error = format!("{error:#}");
        render(&Failure { error })
    })?;
    stream.write_all(json.as_bytes()).await?;
    Ok(stream.write_all(b"\n").await?)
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
