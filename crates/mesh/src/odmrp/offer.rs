//! What one neighbour has said about a tree, and what it would cost to take the stream from it.

use std::time::Duration;

use super::advert::{Advert, MAX_HOPS, Route, Tag};
use super::fades::Fades;

/// Neighbours remembered for one tree.
pub const MAX_OFFERS: usize = 32;

/// A relay carries on for this long after a reply.
pub const HOLD: Duration = Duration::from_secs(8);
/// The same after a reply that says that the next is far off.
pub const CALM_HOLD: Duration = Duration::from_secs(36);
/// A child reminds a relay whose hold runs this low.
pub const LOW_HOLD: Duration = Duration::from_secs(2);
/// A relay that is no longer needed carries on while the branch that replaces it forms.
pub const OVERLAP: Duration = Duration::from_secs(1);

/// An offer this old is a last resort: even an idle neighbour has spoken three times since.
const STALE: Duration = Duration::from_secs(19);
/// How long a neighbour that did not answer stays a last resort.
const SHUN: Duration = Duration::from_secs(30);

/// The price of a hop over a perfect link.
const HOP: u32 = 1;
/// Added each time a link halves the delivery. Broadcasts are not retried, so losses multiply.
const HALVING: f32 = 18.0;
/// The price of one more relay, which takes airtime and is a hidden terminal to somebody.
pub const RELAY: u32 = 4;
/// What a configured relay adds to the cost of its path while that takes relays on demand.
pub const DOUBLING: u8 = 150;
/// More than any detour.
pub const LAST_RESORT: u32 = 1000;

/// The weight of one advert in the estimate of a link's delivery.
const GAIN: f32 = 1.0 / 32.0;
/// The delivery assumed of a new link, so that one lucky advert does not make it the best.
const UNPROVEN: f32 = 0.7;

#[derive(Debug)]
pub struct Offer {
    pub advert: Advert,
    pub heard: Duration,
    /// The second upstream that the advert names.
    second: Option<Tag>,
    /// It is not asked to be this node's second upstream before then.
    pub excused_until: Duration,
    pub fades: Fades,
    delivery: f32,
    shunned_until: Duration,
}

impl Offer {
    pub fn new(now: Duration, advert: Advert, second: Option<Tag>) -> Self {
        Self {
            advert,
            heard: now,
            second,
            excused_until: Duration::ZERO,
            fades: Fades::default(),
            delivery: UNPROVEN,
            shunned_until: Duration::ZERO,
        }
    }

    pub fn renew(&mut self, now: Duration, advert: Advert, second: Option<Tag>) {
        // A longer gap is more likely a restart than loss.
        if let gap @ 1..=16 = advert.serial.wrapping_sub(self.advert.serial) {
            self.delivery = self.delivery * (1.0 - GAIN).powi(gap.into()) + GAIN;
        }
        (self.advert, self.second, self.heard) = (advert, second, now);
    }

    /// Whether the neighbour wants the node `own` to relay.
    pub fn is_child_of(&self, own: Tag) -> bool {
        self.advert.is_reply_to(own) || self.second == Some(own)
    }

    /// Whether the neighbour has said that it would still be relaying `then`.
    pub fn relays(&self, then: Duration) -> bool {
        then < self.heard + self.advert.hold
    }

    pub fn shun(&mut self, now: Duration) {
        self.shunned_until = now + SHUN;
    }

    pub fn is_stale(&self, now: Duration) -> bool {
        let is_slow = self.advert.calm || self.advert.fixed;
        now >= self.heard + if is_slow { CALM_HOLD } else { STALE }
    }

    /// The neighbour's tag; the source has none.
    pub fn tag(&self) -> Option<Tag> {
        self.advert.path().last().copied()
    }

    fn loss_cost(&self) -> u32 {
        let by_adverts = (-self.delivery.log2() * HALVING).round() as u32;
        self.fades.collisions.unwrap_or(by_adverts)
    }

    /// About how far chance alone moves the link's price.
    pub fn noise(&self) -> u32 {
        (self.loss_cost() + self.fades.price) / 4
    }

    /// The cost and the spur that this offer leaves the node `own` with, unless it would make a
    /// loop. `joined` says that the neighbour counts that node among its children.
    fn terms(&self, own: Tag, joined: bool) -> Option<(u32, u8)> {
        let route = self.advert.route.as_ref()?;
        if route.path.len() >= MAX_HOPS || route.path.contains(&own) {
            return None;
        }
        let cost = u32::from(route.cost) + HOP + self.loss_cost() + self.fades.price;
        let relays_anyway = self.advert.fixed || self.advert.children > u8::from(joined);
        Some((cost, if relays_anyway { 0 } else { route.spur }))
    }

    pub fn price(&self, now: Duration, own: Tag, joined: bool) -> Option<u32> {
        let (cost, spur) = self.terms(own, joined)?;
        let doubts = u32::from(self.is_stale(now)) + u32::from(now < self.shunned_until);
        Some(cost + u32::from(spur) * RELAY + doubts * LAST_RESORT)
    }

    /// The route through this neighbour, as the node `own` would advertise it.
    pub fn extended(&self, own: Tag, joined: bool) -> Option<Route> {
        let (cost, spur) = self.terms(own, joined)?;
        Some(Route {
            path: [self.advert.path(), &[own]].concat(),
            cost: cost.try_into().unwrap_or(u8::MAX),
            spur: spur + 1,
        })
    }
}
