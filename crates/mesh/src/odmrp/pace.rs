//! When a node speaks about a tree: at a steady beat, and quickly a few times when it has news.

use std::time::Duration;

use fastrand::Rng;

/// Between the adverts of any node while its links are measured. A price that is out of date would
/// look the cheapest.
pub const MEASURING: Duration = Duration::from_secs(1);
/// Between the adverts of a source or a relay, whose silence must be noticed soon.
pub const BRISK: Duration = Duration::from_secs(2);
/// Between the adverts of a member.
pub const STEADY: Duration = Duration::from_secs(4);
/// Between the adverts of a node that only passes the query on.
pub const IDLE: Duration = Duration::from_secs(6);
/// Between the reports of a node in a crowd that hears a broadcast. Any may collide with the
/// stream. Neighbours still hear two before they forget the node.
pub const CALM: Duration = Duration::from_secs(16);

/// Between repeats of news, and between retries.
const RETRY: Duration = Duration::from_millis(350);
/// Neighbours that react to one report must not all answer at once (RFC 5148).
const JITTER: Duration = Duration::from_millis(60);

/// News is sent this often, since nobody acknowledges it.
pub const REPEATS: u8 = 4;

#[derive(Debug, Default)]
pub struct Pace {
    due: Option<Duration>,
    /// From here on the advert may share a report that leaves anyway.
    ripe: Duration,
    repeats: u8,
}

impl Pace {
    pub fn due(&self) -> Option<Duration> {
        self.due
    }

    pub fn is_ripe(&self, now: Duration) -> bool {
        self.due.is_some() && now >= self.ripe
    }

    pub fn has_news(&self) -> bool {
        self.repeats > 0
    }

    /// Makes the next `times` adverts prompt.
    pub fn hurry(&mut self, now: Duration, times: u8, rng: &mut Rng) {
        let soon = now + JITTER.mul_f32(rng.f32());
        self.due = Some(self.due.map_or(soon, |due| due.min(soon)));
        self.ripe = now;
        self.repeats = self.repeats.max(times);
    }

    /// Notes an advert sent. Without a `beat` it is the last, once the news is out.
    pub fn sent(&mut self, now: Duration, beat: Option<Duration>, retry: bool, rng: &mut Rng) {
        self.repeats = self.repeats.saturating_sub(1);
        let hurried = retry || self.has_news();
        let wait = if hurried { Some(RETRY) } else { beat };
        self.due = wait.map(|wait| now + wait.mul_f32(1.0 - rng.f32() / 4.0));
        self.ripe = now + wait.unwrap_or_default() / 2;
    }
}
