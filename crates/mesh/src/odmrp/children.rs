//! The neighbours that have asked this node for a stream.

use std::collections::BTreeMap;
use std::time::Duration;

use faircast_common::control::NeighborKey;

use super::advert::Advert;
use super::offer::{CALM_HOLD, HOLD, MAX_OFFERS, OVERLAP};

/// Until when each one's reply holds.
#[derive(Debug, Default)]
pub struct Children(BTreeMap<NeighborKey, Duration>);

impl Children {
    pub fn hear(&mut self, now: Duration, from: NeighborKey, advert: &Advert, is_child: bool) {
        self.0.retain(|_, until| now < *until + OVERLAP);
        if is_child && (self.0.len() < MAX_OFFERS || self.0.contains_key(&from)) {
            let hold = if advert.calm { CALM_HOLD } else { HOLD };
            self.0.insert(from, now + hold);
        } else if let Some(until) = self.0.get_mut(&from) {
            *until = now.min(*until);
        }
    }

    pub fn dismiss(&mut self, now: Duration) {
        (self.0.values_mut()).for_each(|until| *until = now.min(*until));
    }

    /// For how long the latest reply holds.
    pub fn hold(&self, now: Duration) -> Duration {
        self.0.values().max().unwrap_or(&now).saturating_sub(now)
    }

    /// With those that have only just left.
    pub fn served(&self, now: Duration) -> impl Iterator<Item = NeighborKey> {
        let served = self.0.iter();
        served.filter_map(move |(&key, &until)| (now < until + OVERLAP).then_some(key))
    }
}
