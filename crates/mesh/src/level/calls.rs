//! Whether the calls on one incoming link should have priority there.
//!
//! It is not free. A quick queue's packet takes a whole turn on the air, and hardly backs off: beside a
//! hidden terminal it collides until it runs out of tries, and ruins what it collides with. So calls get
//! priority only on a hop where they wait, and keep it only if they lose little by it.

use faircast_common::control::NeighborKey;

use super::{Epoch, Observation};
use crate::measure::Losses;
use crate::units::{Seconds, smooth};

/// How long a verdict stands.
const VERDICT: Seconds = Seconds(60.0);
/// How long the wait is averaged over, and must last: a radio that has yet to find its rate holds
/// packets too (`n-hidden-call`).
const MEMORY: Seconds = Seconds(2.0);
/// The mean wait on one hop from which a call needs priority (`n-cameras`), from which that is worth
/// some of the downloads' rate (`n-uplink`), and from which nobody could talk.
const NOTICED: Seconds = Seconds(0.007);
const ANNOYING: Seconds = Seconds(0.02);
const RUINOUS: Seconds = Seconds(0.4);
/// What priority may cost the calls on one hop, over so long: a few packets, and a share of the rest
/// (`n-command-post`). At first they overtake each other, which looks like loss.
const FEW: f32 = 4.5;
const MOST_LOSS: f32 = 0.005;
const LOSS_MEMORY: Seconds = Seconds(10.0);
const OVERTAKING: Seconds = Seconds(1.5);
/// The air is contested while a flow that backs off is so short of it that its rivals have less than
/// this headroom, and for so long after. Others then pay for a call's turns (`n-rtsp`, `n-downloads`).
const TIGHT: f32 = 2.0;
const CONTEST: Seconds = Seconds(3.0);

#[derive(Clone, Copy, Debug, Default)]
pub struct Calls {
    wait: Seconds,
    /// For so long that has been noticeable.
    waited: Seconds,
    /// For so long they have had priority, and that is what they have lost with it.
    had: Seconds,
    loss: Losses,
    /// The longest mean wait that has called for priority. It fades, so that this is tried without again.
    worst: Seconds,
    /// The time left of each verdict: they need priority, or lose by it.
    needed: Seconds,
    harmful: Seconds,
    /// That for which the air counts as contested, and by streams too.
    contested: Seconds,
    by_streams: Seconds,
}

impl Calls {
    /// A router that only receives a flow cannot tell more than its rate and size.
    pub fn observe(&mut self, hop: &Observation, delay: Seconds) {
        if !hop.meter.arrives_like_a_call() || hop.load.is_group {
            return;
        }
        let seconds = hop.interval.seconds;
        smooth(&mut self.wait, delay, seconds, MEMORY);
        self.waited = (self.waited + seconds) * f32::from(self.wait > NOTICED);
        self.had = (self.had + seconds) * f32::from(self.have_priority());
        self.loss.fade(seconds, LOSS_MEMORY);
        if self.had > OVERTAKING {
            self.loss.add(hop.interval.hop);
        }
        if self.have_priority() && self.loss.lost > FEW + MOST_LOSS * self.loss.sent {
            (self.needed, self.harmful) = (Seconds::ZERO, VERDICT);
        } else if self.harmful <= Seconds::ZERO && self.waited > MEMORY {
            (self.needed, self.worst) = (VERDICT, self.worst.max(self.wait));
        }
    }

    pub fn close_epoch(&mut self, from: NeighborKey, epoch: &Epoch) {
        for left in [
            &mut self.needed,
            &mut self.harmful,
            &mut self.contested,
            &mut self.by_streams,
        ] {
            *left -= epoch.seconds;
        }
        self.worst -= self.worst * (epoch.seconds / VERDICT);
        let air = epoch.ports.air(from.port);
        if epoch.gossip.has_backlog(air, TIGHT) {
            self.contested = CONTEST;
        }
        if epoch.gossip.has_stream(air) {
            self.by_streams = CONTEST;
        }
    }

    pub fn have_priority(&self) -> bool {
        let least = match [self.contested, self.by_streams].map(|left| left > Seconds::ZERO) {
            [false, _] => Seconds::ZERO,
            [true, false] => ANNOYING,
            [true, true] => RUINOUS,
        };
        self.needed > Seconds::ZERO && self.worst > least
    }
}
