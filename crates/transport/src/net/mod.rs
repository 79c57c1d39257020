//! The thin shell: one socket and one tokio task for each end of a stream.

mod receiver;
mod sender;

pub use receiver::Receiver;
pub use sender::Sender;
