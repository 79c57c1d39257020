//! A second upstream for a group that is choked here.
//!
//! Nobody resends a broadcast, but a copy from another neighbour comes at another moment, and may
//! miss the hidden terminal that destroyed the first. The law says when that is worth its air.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::{Buf, BufMut};
use faircast_common::control::NeighborKey;

use super::advert::{Advert, Tag};
use super::offer::{HOLD, LAST_RESORT, Offer};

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
    let follows = advert.joins && body.first()? & FOLLOWS != 0;
    let mut rest = body.get(advert.encoded_len()..).filter(|_| follows)?;
    rest.try_get_u16().ok()
}

/// The neighbour that is asked, and since when.
#[derive(Debug, Default)]
pub struct Second(Option<(NeighborKey, Duration)>);

impl Second {
    pub fn key(&self) -> Option<NeighborKey> {
        self.0.map(|(key, _)| key)
    }

    /// Excuses the neighbour that is asked, if it has had time to relay and does not.
    pub fn watch(&self, now: Duration, offers: &mut BTreeMap<NeighborKey, Offer>) {
        if let Some((key, since)) = self.0
            && let Some(offer) = offers.get_mut(&key)
            && now >= since + HOLD
            && !offer.relays(now)
        {
            offer.excused_until = now + EXCUSED;
        }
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
        let rank = (offers.get(&upstream)?.advert.path().len() + 1, own);
        let priced = offers.iter().filter_map(|(&key, offer)| {
            let above = (offer.advert.path().len(), offer.tag()?) < rank;
            let asked = self.key() == Some(key);
            // This node has the copies of a neighbour that relays already.
            let adds = asked || !offer.relays(now);
            let fit = above && adds && key != upstream && now >= offer.excused_until;
            let price = price(key).filter(|&price| fit && price < LAST_RESORT)?;
            Some((!asked, price, key))
        });
        priced.min().map(|(_, _, key)| key)
    }

    /// Returns whether that is a change.
    pub fn ask(&mut self, now: Duration, key: Option<NeighborKey>) -> bool {
        let changed = key != self.key();
        if changed {
            self.0 = key.map(|key| (key, now));
        }
        changed
    }
}
