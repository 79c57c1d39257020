//! Whether the calls on one incoming link should have priority there.
//!
//! It is not free. A quick queue's packet takes a whole turn on the air, and hardly backs off: beside a
//! hidden terminal it collides until it runs out of tries, and ruins what it collides with. So calls get
//! priority only on a hop where they wait, and keep it only if they lose little by it.

use faircast_common::control::NeighborKey;

use super::{Epoch, Observation};
use crate::units::{Seconds, smooth};

/// How long a verdict stands.
const VERDICT: Seconds = Seconds(60.0);
/// How long the wait is averaged over, and must last: a radio that has yet to find its rate holds
/// packets too (`n-hidden-call`).
const MEMORY: Seconds = Seconds(2.0);
/// The mean wait on one hop from which a call needs priority (`n-cameras`), and that from which nobody
/// could talk.
const NOTICED: Seconds = Seconds(0.007);
const RUINOUS: Seconds = Seconds(0.4);
/// The share of a call that priority may cost on one hop (`n-hidden-call`).
const MOST_LOSS: f32 = 0.01;
/// Calls go without while a flow that backs off is so short of air that its rivals have less than this
/// headroom, and for so long after: it would pay for their turns (`n-rtsp`, `n-downloads`).
const TIGHT: f32 = 2.0;
const CONTEST: Seconds = Seconds(3.0);

#[derive(Clone, Copy, Debug, Default)]
pub struct Calls {
    wait: Seconds,
    /// For so long that has been noticeable.
    waited: Seconds,
    /// The time left of each verdict: they need priority, cannot do without, or lose by it.
    needed: Seconds,
    vital: Seconds,
    harmful: Seconds,
    contested: Seconds,
}

impl Calls {
    /// A router that only receives a flow cannot tell more than its rate and size.
    pub fn observe(&mut self, hop: &Observation, delay: Seconds) {
        let meter = hop.meter;
        if !meter.arrives_like_a_call() || hop.load.is_group {
            return;
        }
        smooth(&mut self.wait, delay, hop.interval.seconds, MEMORY);
        self.waited = (self.waited + hop.interval.seconds) * f32::from(self.wait > NOTICED);
        if self.have_priority() && meter.hop.exceeds(MOST_LOSS) && meter.is_settled() {
            (self.needed, self.harmful) = (Seconds::ZERO, VERDICT);
        } else if self.harmful <= Seconds::ZERO && self.waited > MEMORY {
            self.needed = VERDICT;
            if self.wait > RUINOUS {
                self.vital = VERDICT;
            }
        }
    }

    pub fn close_epoch(&mut self, from: NeighborKey, epoch: &Epoch) {
        for left in [
            &mut self.needed,
            &mut self.vital,
            &mut self.harmful,
            &mut self.contested,
        ] {
            *left -= epoch.seconds;
        }
        if epoch.gossip.has_backlog(epoch.ports.air(from.port), TIGHT) {
            self.contested = CONTEST;
        }
    }

    pub fn have_priority(&self) -> bool {
        let may = self.contested <= Seconds::ZERO || self.vital > Seconds::ZERO;
        may && self.needed > Seconds::ZERO
    }
}
