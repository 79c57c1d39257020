//! What kind of flow a meter follows, as far as its rates and sizes tell.

use std::time::Duration;

use faircast_common::flow::Tx;
use faircast_common::media::{Content, SMALL};

use super::{Meter, RATE_MEMORY};
use crate::units::{Rate, Seconds};

/// Packets a second of the sparsest call.
pub const CALL: f32 = 10.0;
/// A call exceeds this by its headers alone.
pub const TRICKLE: Rate = Rate(1000.0);
/// A flow with so many short packets a second, and that share of its packets, sends what it has and then
/// waits, as a camera does. It counts as a stream for so long after, since a backlog hides that (`n-mixed`).
const PACED_PACKETS: f32 = 5.0;
const PACED_SHARE: f32 = 0.01;
const PACED_LIFE: Duration = Duration::from_secs(20);
/// RTSP and RTMP, whose flows are streams even if they have been behind from the start.
const STREAM_PORTS: [u16; 3] = [554, 1935, 8554];
/// How long a page takes to load (`n-web`), and a camera to show its pace.
const BRIEF: Seconds = Seconds(2.0);
/// Packets a second of the densest call, which sends every 10 ms.
pub const DENSEST_CALL: f32 = 100.0;
/// The rate of the loudest.
pub const LOUDEST_CALL: Rate = Rate(32_000.0);

/// What loss and delay do to a flow that does not back off.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Nature {
    /// Video, and whatever may be: one packet that is lost or late ruins many.
    #[default]
    Fragile,
    /// Calls, telemetry and what is marked as media, whose late packets are as good as lost.
    Prompt,
    /// Unmarked packets of one size, which nothing shows to depend on each other or to be in a hurry.
    Steady,
}

impl Meter {
    /// By its arrivals.
    pub fn nature(&self) -> Nature {
        let is_unread = matches!(
            self.entry.inspector.content(),
            Content::Pending | Content::Steady | Content::Layers
        );
        let is_even = self
            .varied
            .is_none_or(|then| self.last_read > then + PACED_LIFE);
        match () {
            () if self.arrives_small() => Nature::Prompt,
            () if !is_unread || !is_even => Nature::Fragile,
            () if self.entry.tuple.dscp != 0 => Nature::Prompt,
            () => Nature::Steady,
        }
    }

    fn arrives_small(&self) -> bool {
        self.rx_byte_rate.0 <= SMALL as f32 * self.rx_rate
    }

    /// Spared as a call is, and as steady. Lookups and control packets are spared too.
    pub fn is_call(&self) -> bool {
        self.entry.tx.thinner.is_call() && self.tx_rate > CALL && self.age > RATE_MEMORY
    }

    /// The same by its arrivals, of which nothing is read.
    pub fn arrives_like_a_call(&self) -> bool {
        (CALL..=DENSEST_CALL).contains(&self.rx_rate) && self.arrives_small()
    }

    /// Whether runs of full packets end in short ones, as a video's frames do.
    pub fn arrives_in_frames(&self) -> bool {
        (PACED_PACKETS..self.rx_rate / 2.0).contains(&self.short_rate)
    }

    /// Too light to fill a queue, or to free any air.
    pub fn is_trickle(&self) -> bool {
        self.byte_rate.max(self.latest_byte_rate) <= TRICKLE && self.rx_byte_rate <= TRICKLE
    }

    /// It may be a page: it has sent for no longer than one takes to load.
    pub fn is_brief(&self) -> bool {
        let lasted =
            self.age - Seconds::between(self.last_sent.max(self.last_received), self.last_read);
        lasted < BRIEF && !self.is_known_stream()
    }

    /// Whether it sends only full packets, as a sender does that has more than it can get rid of.
    pub fn is_backlogged(&self) -> bool {
        self.short_rate < PACED_PACKETS.max(PACED_SHARE * self.rx_rate.max(self.tx_rate))
    }

    /// Whether it has lately kept a pace of its own.
    pub fn is_paced(&self) -> bool {
        let has_paced = (self.paced).is_some_and(|then| self.last_read < then + PACED_LIFE);
        has_paced || self.is_known_stream()
    }

    /// Whether it is a stream that never runs out of data, and so has fallen behind its source.
    pub fn is_behind(&self) -> bool {
        self.is_paced() && self.is_backlogged() && !self.is_brief()
    }

    /// Ports tell also where its start was missed, and at its last router, which reads no TCP.
    fn is_known_stream(&self) -> bool {
        self.entry.tx.has(Tx::RTSP) || STREAM_PORTS.contains(&self.entry.tuple.service())
    }

    /// A camera that has just connected is backlogged too, until TCP has caught up with it.
    pub fn may_be_paced(&self) -> bool {
        self.is_paced() || self.age < BRIEF
    }

    /// Whether it departs in small packets, as telemetry, calls and acknowledgements do.
    pub fn is_chatter(&self) -> bool {
        self.byte_rate.0 <= SMALL as f32 * self.tx_rate
    }
}
