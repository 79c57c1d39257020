//! What the tokio shells of the streams and of the gateway share.

mod address;
pub mod advice;
pub mod clock;
mod group;
mod link;
mod output;
mod rate;
mod service;
mod socket;
mod url;

use std::io;
use std::sync::{Mutex, MutexGuard, PoisonError};

use faircast_base::invalid;
use tokio::signal::unix::{SignalKind, signal};

pub use address::{HostPort, deserialize_listen, parse_listen};
pub use link::link_address;
pub use output::Output;
pub use rate::{deserialize_rate, parse_rate};
pub use service::{Service, Tasks, converge};
use socket::socket_addr;
pub use socket::{Received, Socket};
pub use url::UdpUrl;

/// Runs `work` on this thread, and then does not wait for a resolver that hangs.
pub fn block_on<T>(work: impl Future<Output = T>) -> io::Result<T> {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    let runtime = builder.enable_all().build()?;
    let result = runtime.block_on(work);
    runtime.shutdown_background();
    Ok(result)
}

/// Ends when the program is interrupted or terminated, which then no longer ends the program.
pub fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let (mut interrupt, mut terminate) = (
        signal(SignalKind::interrupt())?,
        signal(SignalKind::terminate())?,
    );
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn check_name(name: &str, what: &str) -> io::Result<()> {
    let plain = |c: char| c.is_alphanumeric() || "-._".contains(c);
    if name.is_empty() || !name.chars().all(plain) {
        return Err(invalid(format!(
            "{name:?} cannot name a {what}: use letters, digits, `-`, `_` and `.`"
        )));
    }
    Ok(())
}
