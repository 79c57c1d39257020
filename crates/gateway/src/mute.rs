//! A listed receiver that has never reported. All that is known of its path is what the gateway's own
//! kernel says, and where the gateway stands the first hop is the wireless one. Times are in seconds.

use std::net::SocketAddr;

/// What the kernel charges a socket for one packet of video, in bytes.
const PACKET: f64 = 2048.0;
/// The first hop may hold this many packets, and this long a stretch of the stream, for aggregation.
const FREE_PACKETS: f64 = 4.0;
const FREE_TIME: f64 = 0.01;
/// The pause after a packet is this, times the square of the packets beyond those. So five more slow
/// it to 400 kbit/s, and twenty to a trickle.
const PAUSE: f64 = 0.001;
const MAX_PAUSE: f64 = 1.0;
/// How long a pause counts as a sign of a slow link.
const MEMORY: f64 = 2.0;
/// Five reports at the standard interval (RFC 3550, 6.3.5).
pub const PATIENCE: f64 = 25.0;
/// How long a closed port is left alone. Linux says that it is closed once a second.
const RETRY: f64 = 1.0;

/// What the kernel says after a packet was sent.
#[derive(Clone, Copy, Debug, Default)]
pub struct FirstHop {
    /// Bytes of its memory that hold this receiver's packets.
    pub queued: usize,
    /// The receiver's host has said that nothing listens there.
    pub refused: bool,
}

#[derive(Default)]
pub struct Mute {
    /// When it was first sent something.
    since: Option<f64>,
    /// It has had time enough to report.
    overdue: bool,
    crowded_until: f64,
    absent_until: f64,
}

impl Mute {
    /// Returns when the next packet may go.
    pub fn on_sent(&mut self, now: f64, to: SocketAddr, hop: FirstHop, offered_bps: f64) -> f64 {
        if !self.overdue && now - *self.since.get_or_insert(now) > PATIENCE {
            self.overdue = true;
            log::warn!(
                "{to} sends no reports, so its stream is fitted to the first hop only: run \
                 `faircast rtp-client` there"
            );
        }
        // Until then a player that is just starting would miss its first key frame.
        if hop.refused && self.overdue {
            self.absent_until = now + RETRY;
        }
        // The kernel's charge is about twice the packet's length.
        let free = FREE_PACKETS + 2.0 * FREE_TIME * offered_bps / 8.0 / PACKET;
        let excess = hop.queued as f64 / PACKET - free;
        if excess <= 0.0 {
            return f64::NEG_INFINITY;
        }
        self.crowded_until = now + MEMORY;
        now + (PAUSE * excess.powi(2)).min(MAX_PAUSE)
    }

    pub fn is_crowded(&self, now: f64) -> bool {
        now < self.crowded_until
    }

    pub fn is_absent(&self, now: f64) -> bool {
        now < self.absent_until
    }
}
