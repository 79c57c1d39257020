//! As much HTTP as a scrape and the live page need: one request on each connection.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Result, anyhow};
use socket2::SockRef;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;

use crate::agent::clients::{self, Reply};
use crate::control::Question;

const MAX_HEAD: usize = 8192;
const BACKLOG: u32 = 16;

const LIVE: &str = include_str!("live.html");
const SCRIPT: &str = include_str!("live.js");
/// No markup that got into the page could run, or load anything.
const POLICY: &str = "default-src 'none'; script-src 'self'; connect-src 'self'; \
                      style-src 'unsafe-inline'; img-src data:";

/// What only the daemon can give. None of it changes anything.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topic {
    Metrics,
    Survey(Question),
}

pub type Scrape = (Topic, Reply);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    Page,
    Script,
    Data(Topic),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    Metrics {
        body: bool,
    },
    Live {
        part: Part,
        body: bool,
    },
    /// With this status.
    Refused(&'static str),
}

/// Whether a line of the head is a browser's. A scraper that is pointed at `/` gets the metrics.
fn asks_for_html(line: &[u8]) -> bool {
    let line = String::from_utf8_lossy(line).to_ascii_lowercase();
    line.starts_with("accept:") && line.contains("text/html")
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
    let body = match method {
        b"GET" | b"HEAD" => method == b"GET",
        _ => return Some(Route::Refused("501 Not Implemented")),
    };
    let survey = |question| Part::Data(Topic::Survey(question));
    let path = target.split(|&byte| byte == b'?').next()?;
    let part = match str::from_utf8(path).unwrap_or_default() {
        "/" if lines
            .take_while(|line| !line.trim_ascii().is_empty())
            .any(asks_for_html) =>
        {
            Part::Page
        }
        "/metrics" | "/" => return Some(Route::Metrics { body }),
        "/live" => Part::Page,
        "/live/script.js" => Part::Script,
        "/live/trend" => survey(Question::Trend),
        "/live/mesh" => survey(Question::Mesh),
        path => match path.strip_prefix("/live/trace/").map(str::parse) {
            Some(Ok(flows)) => survey(Question::Trace(flows)),
            _ => return Some(Route::Refused("404 Not Found")),
        },
    };
    Some(Route::Live { part, body })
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
    let ask = async |topic, kind| {
        let (reply, answer) = oneshot::channel();
        scrapes.send((topic, reply)).await?;
        anyhow::Ok(match answer.await? {
            Ok(page) => ("200 OK", kind, page),
            Err(error) => (
                "503 Service Unavailable",
                "text/plain",
                error.to_string().into(),
            ),
        })
    };
    let (status, kind, page): (_, _, Arc<str>) = match route {
        Route::Metrics { .. } => ask(Topic::Metrics, "text/plain; version=0.0.4").await?,
        Route::Live { part, .. } => match part {
            Part::Page => ("200 OK", "text/html", LIVE.into()),
            Part::Script => ("200 OK", "text/javascript", SCRIPT.into()),
            Part::Data(topic) => ask(topic, "application/json").await?,
        },
        Route::Refused(status) => {
            let hint = "The metrics are at GET /metrics, and the live page at /live.\n";
            (status, "text/plain", hint.into())
        }
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {kind}; charset=utf-8\r\nContent-Length: {}\r\n\
         Content-Security-Policy: {POLICY}\r\nX-Content-Type-Options: nosniff\r\n\
         Cache-Control: no-store\r\nConnection: close\r\n\r\n",
        page.len()
    );
    stream.write_all(head.as_bytes()).await?;
    if !matches!(
        route,
        Route::Metrics { body: false } | Route::Live { body: false, .. }
    ) {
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
            Route::Live { .. } => Some("live"),
            Route::Refused(status) => Some(&status[..3]),
        };
        let rows = [
            ("GET /metrics HTTP/1.1\r\nHost: a\r\n\r\n", Some("page")),
            ("GET /metrics?a=b HTTP/1.0\n\n", Some("page")),
            ("HEAD /metrics HTTP/1.1\r\n\r\n", Some("head")),
            ("GET /metrics HTTP/1.1\r\nHost: a\r\n", None),
            ("", None),
            ("GET /live/trace/00c0ffee HTTP/1.1\r\n\r\n", Some("live")),
            ("GET /live/trace/x HTTP/1.1\r\n\r\n", Some("404")),
            ("GET / HTTP/1.1\r\nAccept: text/plain\r\n\r\n", Some("page")),
            (
                "GET / HTTP/1.1\r\nACCEPT: text/html,*/*\r\n\r\n",
                Some("live"),
            ),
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
