//! The control socket: one request line in, one line of JSON out.

use std::fs;
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixListener;
use tokio::sync::{Semaphore, mpsc, oneshot};

pub const DEFAULT_SOCKET: &str = "/run/faircastd.sock";

const MAX_CLIENTS: usize = 8;
const MAX_REQUEST: u64 = 256;
const TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Request {
    Status,
    Flows,
    Neighbors,
    Reload,
}

/// A request, and where its answer goes: JSON, or one line about what went wrong.
pub type Call = (Request, oneshot::Sender<Result<Vec<u8>>>);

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
            Ok(_) if UnixStream::connect(path).is_ok() => {
                bail!("another faircastd answers on {shown}; stop it, or choose another --socket")
            }
            Ok(_) => fs::remove_file(path).with_context(|| format!("cannot replace {shown}")),
        }
    }

    pub fn start(path: &Path, calls: mpsc::Sender<Call>) -> Result<Self> {
        let bind = || -> io::Result<_> {
            fs::create_dir_all(path.parent().unwrap_or(Path::new("")))?;
            let listener = UnixListener::bind(path)?;
            fs::set_permissions(path, fs::Permissions::from_mode(0o660))?;
            Ok(listener)
        };
        let listener = bind().map_err(|error| {
            anyhow!(
                "cannot make the socket {}: {error}; choose another --socket",
                path.display()
            )
        })?;
        tokio::spawn(accept(listener, calls));
        Ok(Self(path.to_owned()))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

async fn accept(listener: UnixListener, calls: mpsc::Sender<Call>) {
    let seats = Arc::new(Semaphore::new(MAX_CLIENTS));
    while let Ok(seat) = Arc::clone(&seats).acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            // Out of descriptors, most likely, which trying again at once would not cure.
            tokio::time::sleep(Duration::from_secs(1)).await;
            continue;
        };
        let calls = calls.clone();
        tokio::spawn(async move {
            let _ = tokio::time::timeout(TIMEOUT, serve(stream, calls)).await;
            drop(seat);
        });
    }
}

async fn serve(mut stream: tokio::net::UnixStream, calls: mpsc::Sender<Call>) -> Result<()> {
    let mut line = Vec::new();
    BufReader::new((&mut stream).take(MAX_REQUEST))
        .read_until(b'\n', &mut line)
        .await?;
    let answer = async {
        let request = serde_json::from_slice(&line)
            .map_err(|_| anyhow!("this faircastd does not know that request; upgrade it"))?;
        let (reply, answer) = oneshot::channel();
        calls.send((request, reply)).await?;
        answer.await?
    };
    let mut bytes = answer.await.or_else(|error: anyhow::Error| {
        let error = format!("{error:#}");
        serde_json::to_vec(&Failure { error })
    })?;
    bytes.push(b'\n');
    Ok(stream.write_all(&bytes).await?)
}

/// Asks the daemon on `path`, and returns its JSON.
pub fn call(path: &Path, request: Request) -> Result<Vec<u8>> {
    let exchange = || -> io::Result<_> {
        let mut stream = UnixStream::connect(path)?;
        stream.set_read_timeout(Some(TIMEOUT))?;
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
