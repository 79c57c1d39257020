//! The thin shell: one socket and one tokio task for each end of a stream.

mod receiver;
mod sender;

pub use receiver::Receiver;
pub use sender::Sender;

/// The packets, and their bytes, that are joined into one system call: within what every kernel takes.
const MAX_RUN: usize = 48;
const MAX_RUN_BYTES: usize = 64_000;
