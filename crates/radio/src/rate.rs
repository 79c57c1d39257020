//! Rate adaptation for one link, after Minstrel: use the rate that has lately carried the most, and
//! now and then try another.

use crate::phy::Rate;

/// One exchange in so many is a probe.
const PROBE_EVERY: u32 = 16;
/// The weight of the latest interval in a rate's record.
const NEWS: f64 = 0.25;
/// Tries at one rate before the next lower one.
const TRIES_PER_RATE: u32 = 2;

#[derive(Clone, Copy, Default)]
struct Record {
    success: f64,
    /// Frames in this interval.
    sent: usize,
    acknowledged: usize,
}

#[derive(Clone)]
pub struct RateControl {
    records: Vec<Record>,
    best: usize,
    has_news: bool,
}

impl RateControl {
    /// Trusts only the lowest rate at first.
    pub fn new(rates: usize) -> Self {
        let mut records = vec![Record::default(); rates];
        records[0].success = 1.0;
        Self {
            records,
            best: 0,
            has_news: false,
        }
    }

    pub fn best(&self) -> usize {
        self.best
    }

    /// A rate to try out, if it is time for that.
    pub fn probe(&self, rng: &mut fastrand::Rng) -> Option<usize> {
        let rates = self.records.len();
        (rates > 1 && rng.u32(..PROBE_EVERY) == 0).then(|| rng.usize(..rates))
    }

    /// For a frame that has failed so often.
    pub fn after(&self, failures: u32) -> usize {
        self.best
            .saturating_sub((failures / TRIES_PER_RATE) as usize)
    }

    pub fn count(&mut self, rate: usize, sent: usize, acknowledged: usize) {
        self.has_news = true;
        self.records[rate].sent += sent;
        self.records[rate].acknowledged += acknowledged;
    }

    pub fn close_interval(&mut self, rates: &[Rate]) {
        if !std::mem::take(&mut self.has_news) {
            return;
        }
        for record in self.records.iter_mut().filter(|record| record.sent > 0) {
            let latest = record.acknowledged as f64 / record.sent as f64;
            *record = Record {
                success: NEWS * latest + (1.0 - NEWS) * record.success,
                ..Record::default()
            };
        }
        let carries = |index: usize| self.records[index].success * rates[index].mbps;
        let better = |best, index| {
            if carries(index) > carries(best) {
                index
            } else {
                best
            }
        };
        self.best = (0..rates.len()).fold(self.best, better);
    }
}
