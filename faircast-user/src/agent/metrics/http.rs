//! As much HTTP as a scrape needs: one request on each connection.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Result, anyhow};
use socket2::SockRef;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;

use crate::agent::clients;

const MAX_HEAD: usize = 8192;
const BACKLOG: u32 = 16;

/// Asks the daemon for the page.
pub type Scrape = oneshot::Sender<Arc<str>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    Metrics {
        body: bool,
    },
    /// With this status.
    Refused(&'static str),
}

/// What to do about the bytes received so far; `None` while more are needed.
pub fn route(received: &[u8]) -> Option<Route> {
    let head = &received[..received.len().min(MAX_HEAD)];
    let mut lines = head.split_inclusive(|&byte| byte == b'\n');
    if !lines.clone().any(|line| line == b"\r\n" || line == b"\n") {
        let too_long = Route::Refused("431 Request Header Fields Too Large");
        return (head.len() == MAX_HEAD).then_some(too_long);
    }
    let words = lines.next()?.trim_ascii().split(|&byte| byte == b' ');
    let [method, target, b"HTTP/1.0" | b"HTTP/1.1"] = Vec::from_iter(words)[..] else {
        return Some(Route::Refused("400 Bad Request"));
    };
    Some(match (method, target.split(|&byte| byte == b'?').next()?) {
        (b"GET" | b"HEAD", b"/metrics" | b"/") => Route::Metrics {
            body: method == b"GET",
        },
        (b"GET" | b"HEAD", _) => Route::Refused("404 Not Found"),
        _ => Route::Refused("501 Not Implemented"),
    })
}

pub struct Exporter {
    scrapes: mpsc::Sender<Scrape>,
    address: Option<SocketAddr>,
    task: JoinSet<()>,
}

impl Exporter {
    pub fn new(scrapes: mpsc::Sender<Scrape>) -> Self {
        Self {
            scrapes,
            address: None,
            task: JoinSet::new(),
        }
    }

    /// With `early`, the address need not be this router's yet.
    pub async fn listen(&mut self, address: Option<SocketAddr>, early: bool) -> Result<()> {
        if self.address == address {
            return Ok(());
        }
        // First, since the new address may overlap the old.
        self.task.shutdown().await;
        self.address = None;
        let Some(address) = address else {
            return Ok(());
        };
        let listener = bind(address, early).map_err(|error| {
            let fix = match error.kind() {
                io::ErrorKind::AddrNotAvailable => "name one of this router's, or pass --wait",
                io::ErrorKind::PermissionDenied => "choose a port from 1024 up",
                _ => "choose another address or port",
            };
            anyhow!("cannot serve metrics on {address}: {error}; {fix}")
        })?;
        let scrapes = self.scrapes.clone();
        self.task.spawn(async move {
            let accept = || async { Ok(serve(listener.accept().await?.0, scrapes.clone())) };
            clients::serve(accept).await;
        });
        self.address = Some(address);
        Ok(())
    }
}

fn bind(address: SocketAddr, early: bool) -> io::Result<TcpListener> {
    let socket = match address {
        SocketAddr::V4(_) => TcpSocket::new_v4()?,
        SocketAddr::V6(_) => TcpSocket::new_v6()?,
    };
    socket.set_reuseaddr(true)?;
    // Linux applies it to IPv6 sockets too.
    SockRef::from(&socket).set_freebind_v4(early)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

async fn serve(mut stream: TcpStream, scrapes: mpsc::Sender<Scrape>) -> Result<()> {
    let mut received = Vec::with_capacity(MAX_HEAD);
    let route = loop {
        if let Some(route) = route(&received) {
            break route;
        }
        if stream.read_buf(&mut received).await? == 0 {
            return Ok(());
        }
    };
    let (status, page) = match route {
        Route::Metrics { .. } => {
            let (scrape, page) = oneshot::channel();
            scrapes.send(scrape).await?;
            ("200 OK", page.await?)
        }
        Route::Refused(status) => (status, "The metrics are at GET /metrics.\n".into()),
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nConnection: close\r\n\r\n",
        page.len()
    );
    stream.write_all(head.as_bytes()).await?;
    if route != (Route::Metrics { body: false }) {
        stream.write_all(page.as_bytes()).await?;
    }
    Ok(stream.shutdown().await?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_is_answered_once_it_is_whole_or_too_long() {
        let status = |request: &str| match route(request.as_bytes())? {
            Route::Metrics { body } => Some(if body { "page" } else { "head" }),
            Route::Refused(status) => Some(&status[..3]),
        };
        let rows = [
            ("GET /metrics HTTP/1.1\r\nHost: a\r\n\r\n", Some("page")),
            ("GET /metrics?a=b HTTP/1.0\n\n", Some("page")),
            ("HEAD /metrics HTTP/1.1\r\n\r\n", Some("head")),
            ("GET /metrics HTTP/1.1\r\nHost: a\r\n", None),
            ("", None),
            ("GET /other HTTP/1.1\r\n\r\n", Some("404")),
            ("POST /metrics HTTP/1.1\r\n\r\n", Some("501")),
            ("\r\n", Some("400")),
            (&"a".repeat(MAX_HEAD), Some("431")),
        ];
        for (request, expected) in rows {
            assert_eq!(status(request), expected, "{request:?}");
        }
    }
}
