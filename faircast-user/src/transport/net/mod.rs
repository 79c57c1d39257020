//! The thin shell: one socket and one tokio task for each end of a stream.

mod receiver;
mod sender;
mod socket;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use receiver::Receiver;
pub use sender::Sender;
pub use socket::{bind, bind_for, socket_addr};

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
