//! What FairCast's crates share. Nothing here opens a socket or reads a clock.

mod bucket;
pub mod equation;
mod key;
mod pacer;
pub mod table;
pub mod text;
pub mod ts;

use std::io;
use std::net::SocketAddr;

pub use bucket::TokenBucket;
pub use key::Key;
pub use pacer::Pacer;

/// The error for a value that a user or a caller gave.
pub fn invalid(message: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, message.into())
}

/// An IPv4 peer of a dual-stack socket, as people write it.
pub fn canonical(mut addr: SocketAddr) -> SocketAddr {
    addr.set_ip(addr.ip().to_canonical());
    addr
}
