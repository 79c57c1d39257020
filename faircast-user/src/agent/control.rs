//! The control socket: one request line in, one line of JSON out.

use std::fs;
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use nix::sys::stat::{Mode, fchmod};
use serde::{Deserialize, Serialize};
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixSocket;
use tokio::sync::{mpsc, oneshot};

use super::clients::{self, TIMEOUT};
use crate::text::printable_json;

pub const DEFAULT_SOCKET: &str = "/run/faircastd.sock";

const MAX_REQUEST: u64 = 256;
const BACKLOG: u32 = 128;

#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Request {
    Status,
    Flows,
    Neighbors,
    Reload,
}

impl Request {
    pub fn parse(line: &[u8]) -> Result<Self> {
        serde_json::from_slice(line)
            .map_err(|_| anyhow!("this faircastd does not know that request; upgrade it"))
    }
}

/// A request, and where its answer goes: JSON, or one line about what went wrong.
pub type Call = (Request, oneshot::Sender<Result<String>>);

#[derive(Deserialize, Serialize)]
struct Failure {
    error: String,
}

/// Removes its socket when dropped.
pub struct Server(PathBuf);

impl Server {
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
        let bind = || -> io::Result<_> {
            let directory = path.parent().unwrap_or(Path::new(""));
            fs::DirBuilder::new()
                .recursive(true)
                .mode(0o755)
                .create(directory)?;
            let socket = UnixSocket::new_stream()?;
            // Linux gives the file the socket's own mode, so it is never open to others.
            fchmod(&socket, Mode::S_IRUSR | Mode::S_IWUSR)?;
            socket.bind(path)?;
            let listener = socket.listen(BACKLOG)?;
            fs::set_permissions(path, fs::Permissions::from_mode(0o660))?;
            Ok(listener)
        };
        let listener = bind().map_err(|error| {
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
        serde_json::to_string(&Failure { error })
    })? + "\n";
    Ok(stream.write_all(printable_json(&json).as_bytes()).await?)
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
