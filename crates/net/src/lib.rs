//! What the tokio shells of the streams and of the gateway share.

mod address;
mod socket;

use std::io;
use std::sync::{Mutex, MutexGuard, PoisonError};

use faircast_base::invalid;

pub use address::{HostPort, UdpUrl};
pub use socket::{Output, bind, bind_for, socket_addr};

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
