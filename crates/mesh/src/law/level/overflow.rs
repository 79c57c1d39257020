//! Tells the loss that a queue causes from that of the air, which no thinning cures.

use super::link::Reading;
use super::params::P;
use crate::meter::Losses;

#[derive(Clone, Copy, Debug, Default)]
pub struct Overflow {
    /// Loss without a backlog, or that thinning has not cured.
    noise: Losses,
    recent: Losses,
    episode: Option<Episode>,
}

/// A stretch of loss beyond the noise.
#[derive(Clone, Copy, Debug)]
struct Episode {
    /// The level when it began, and its highest share of loss.
    level: f32,
    peak: f32,
    /// Beats for which it has outlasted thinning that should have ended it.
    uncured: f32,
}

impl Overflow {
    pub fn is_on(&self) -> bool {
        self.episode.is_some()
    }

    pub fn noise(&self) -> f32 {
        self.noise.share().unwrap_or(0.0)
    }

    /// Returns the share of the reading's packets that the queue has lost.
    pub fn update(&mut self, reading: &Reading) -> f32 {
        let Reading {
            hop,
            seconds,
            beat,
            level,
            ..
        } = *reading;
        self.recent.fade(seconds, beat);
        self.recent.add(hop);
        if !reading.backlog && !self.is_on() {
            self.noise.fade(seconds, P.memory);
            self.noise.add(hop);
        }
        let expected = self.noise() * self.recent.sent;
        let chance = 3.0 * expected.sqrt() + 2.5;
        if self.recent.lost < expected - chance {
            self.noise = self.recent;
        }
        if self.recent.lost < expected + chance || !reading.backlog {
            self.episode = None;
            return 0.0;
        }
        let share = self.recent.lost / self.recent.sent;
        let episode = self.episode.get_or_insert(Episode {
            level,
            peak: share,
            uncured: 0.0,
        });
        episode.peak = episode.peak.max(share);
        // A queue stops overflowing once more is taken away than it lost.
        let taken = (level - episode.level) / (1.0 - episode.level);
        if taken > episode.peak + P.margin && share > episode.peak / 2.0 {
            episode.uncured += seconds / beat;
        }
        if episode.uncured > P.steady {
            (self.noise, self.episode) = (self.recent, None);
        }
        (hop.share().unwrap_or(0.0).min(share) - self.noise()).max(0.0)
    }
}
