//! Congestion-controlled datagram streams for lossy paths.
//!
//! A [`Sender`] carries datagrams to one [`Receiver`] over UDP: whole, in order, encrypted, and no
//! faster than the chosen [`Algorithm`] allows. A datagram that cannot arrive within
//! [`Options::latency`] is dropped. Either end may restart, and the stream resumes by itself.
//!
//! ```
//! use faircast_transport::{Options, Receiver, Sender};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> std::io::Result<()> {
//! let receiver = Receiver::bind("127.0.0.1:0".parse().unwrap(), None)?;
//! let sender = Sender::new(receiver.local_addr(), Options::default())?;
//! sender.ready().await;
//! sender.send("hello")?;
//! assert_eq!(receiver.recv().await, "hello");
//! # Ok(())
//! # }
//! ```
//!
//! [`Relays`] joins senders and receivers to local UDP ports, as `faircast send`, `faircast recv`
//! and `faircastd` do.

// From the bottom up. Only `net` and `relay` do I/O or read a clock.
mod cc;
mod wire;

mod stream;

mod session;

#[cfg(feature = "tokio")]
mod net;
#[cfg(feature = "tokio")]
mod relay;

mod options;
mod stats;

pub use cc::Algorithm;
pub use faircast_base::Key;
#[cfg(feature = "tokio")]
pub use net::{Receiver, Sender};
pub use options::Options;
#[cfg(feature = "tokio")]
pub use relay::{RecvConfig, RelayEnd, RelayStats, Relays, SendConfig};
pub use stats::{NetworkState, ReceiverStats, SenderStats};
pub use stream::Format;

/// The state machines, for the project's simulator. Not part of the stable API.
#[doc(hidden)]
pub mod machine {
    pub use super::cc::{Arrival, Cause, Classifier, Wmpld};
    pub use super::session::{Client, Route, Server};
    pub use super::stream::{
        Ecn, Importance, Inbound, Label, Labeller, Outbound, Picture, Transmit,
    };
    pub use super::wire::{Data, Feedback, Frame, Run};
}
