//! A second upstream for a group that is starved here.
//!
//! Nobody resends a broadcast, but a copy from another neighbour comes at another moment, and may
//! miss the hidden terminal that destroyed the first. The law says when that is worth its air.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::{Buf, BufMut};
use faircast_common::control::NeighborKey;

use super::advert::{Advert, Tag};
use super::offer::{HOLD, LAST_RESORT, LOW_HOLD, Offer};

/// The flag of a join reply that ends with the tag of a second upstream.
const FOLLOWS: u8 = 16;
/// How long a neighbour is left alone that did not relay when asked, as an older version will not.
const EXCUSED: Duration = Duration::from_secs(60);

/// Adds `tag` to the body of an advert.
pub fn append(body: &mut Vec<u8>, tag: Tag) {
    body[0] |= FOLLOWS;
    body.put_u16(tag);
}

/// The tag that was added to the `body` of `advert`.
pub fn named(advert: &Advert, body: &[u8]) -> Option<Tag> {
    let follows = advert.joins && advert.route.is_some() && body.first()? & FOLLOWS != 0;
    let mut rest = body.get(advert.encoded_len()..).filter(|_| follows)?;
    rest.try_get_u16().ok()
}

#[derive(Debug, Default)]
pub struct Second {
    key: Option<NeighborKey>,
    /// Since when its hold has been low, or missing.
    lapsing: Option<Duration>,
}

impl Second {
    pub fn key(&self) -> Option<NeighborKey> {
        self.key
    }

    /// Excuses a neighbour that does not relay when asked. Returns whether to ask it again now.
    pub fn watch(&mut self, now: Duration, offers: &mut BTreeMap<NeighborKey, Offer>) -> bool {
        let offer = self.key.and_then(|key| offers.get_mut(&key));
        let Some(offer) = offer.filter(|offer| !offer.relays(now + LOW_HOLD)) else {
            self.lapsing = None;
            return false;
        };
        let news = self.lapsing.is_none();
        if now >= *self.lapsing.get_or_insert(now) + HOLD {
            offer.excused_until = now + EXCUSED;
        }
        news
    }

    /// The neighbour to ask beside `upstream`, for the node with the tag `own`. One that works is kept.
    pub fn choose(
        &self,
        now: Duration,
        offers: &BTreeMap<NeighborKey, Offer>,
        upstream: NeighborKey,
        own: Tag,
        price: impl Fn(NeighborKey) -> Option<u32>,
    ) -> Option<NeighborKey> {
        // Every reply goes towards the source in this order, so no ring of relays keeps itself alive.
        let first = offers.get(&upstream)?;
        let rank = (first.advert.path().len() + 1, own);
        let priced = offers.iter().filter_map(|(&key, offer)| {
            let above = (offer.advert.path().len(), offer.tag()?) < rank;
            let asked = self.key == Some(key);
            // This node has the copies of a neighbour that relays already.
            let adds = asked || !offer.relays(now);
            let fit = above && adds && offer.tag() != first.tag() && now >= offer.excused_until;
            let price = price(key).filter(|&price| fit && price < LAST_RESORT)?;
            Some((!asked, price, key))
        });
        priced.min().map(|(_, _, key)| key)
    }

    /// Returns whether that is a change.
    pub fn ask(&mut self, key: Option<NeighborKey>) -> bool {
        let changed = key != self.key;
        if changed {
            *self = Self { key, lapsing: None };
        }
        changed
    }
}
