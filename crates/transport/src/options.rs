//! What an application chooses about a stream.

use std::io;
use std::time::Duration;

use faircast_base::{Key, invalid};

use super::{Algorithm, Format};

/// How a [`Sender`](super::Sender) behaves. The receiver needs none of this but the key.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Options {
    /// The rate control algorithm.
    pub cc: Algorithm,
    /// What the datagrams hold, which decides those that are dropped first.
    pub format: Format,
    /// Without a key the stream is still encrypted, but anyone may pose as either end.
    pub key: Option<Key>,
    /// The most that queueing and retransmission may delay a datagram: 20 ms to 10 s.
    pub latency: Duration,
    /// Whether lost data is sent again while there is time.
    pub retransmit: bool,
    /// A ceiling on the sending rate, in bits of IP per second.
    pub max_bps: Option<u64>,
    /// The largest IP packet to send: 576 to 9000 bytes. Longer datagrams are split.
    pub mtu: u16,
    /// The discount levels of [`Algorithm::MultfrcLerd`], falling from 1.
    pub discounts: Vec<f64>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            cc: Algorithm::default(),
            format: Format::default(),
            key: None,
            latency: Duration::from_millis(500),
            retransmit: true,
            max_bps: None,
            // Holds seven MPEG-TS packets over IPv6, and fits WireGuard or a stamp on Ethernet.
            mtu: 1420,
            discounts: vec![1.0, 0.5, 0.2],
        }
    }
}

impl Options {
    #[doc(hidden)]
    pub fn validate(&self) -> io::Result<()> {
        let latency = self.latency.as_millis();
        if !(20..=10_000).contains(&latency) {
            return Err(invalid(format!(
                "a latency of {latency} ms is out of range: use 20 to 10000"
            )));
        }
        if !(576..=9000).contains(&self.mtu) {
            return Err(invalid(format!(
                "an MTU of {} is out of range: use 576 to 9000",
                self.mtu
            )));
        }
        if let Some(rate @ ..10_000) = self.max_bps {
            return Err(invalid(format!(
                "a maximum rate of {rate} bit/s is too low: use at least 10k"
            )));
        }
        let levels = &self.discounts;
        if levels.first() != Some(&1.0)
            || levels.len() > 16
            || !levels.is_sorted_by(|a, b| a > b && *b >= 0.01)
        {
            return Err(invalid(format!(
                "the discounts {levels:?} are not valid: give up to 16 that fall from 1 to no less than 0.01"
            )));
        }
        Ok(())
    }
}
