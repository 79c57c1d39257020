//! The control socket: the daemon's end.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use nix::sys::stat::{Mode, fchmod};
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixListener;
use tokio::sync::{mpsc, oneshot};

use super::clients::{self, Reply, render};
use crate::control::{Failure, Request, connect, is_starting, mark};

const MAX_REQUEST: u64 = 256;
const BACKLOG: i32 = 128;

pub type Call = (Request, Reply);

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
