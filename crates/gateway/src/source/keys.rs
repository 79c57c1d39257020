//! When a stream's next key frame can be expected, and which frames lean on the group before it.

use faircast_common::media::Rank;

use super::Frame;
use crate::ahead;

/// A stream that marks no key frame for this many seconds is taken to heal by itself. It is longer
/// than x264's default GOP.
const KEYLESS: f64 = 12.0;
/// A key frame is overdue after this many times the longest group so far.
const OVERDUE: f64 = 1.5;
/// No decoder reorders more pictures. Timestamps that stay behind for longer have been set back.
const MAX_LEADING: u8 = 16;

/// Whether it is worth waiting for the key frame after a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum NextKey {
    /// None has been seen of late.
    None,
    Possible,
    /// They have come regularly.
    Due,
}

#[derive(Default)]
pub struct Keys {
    /// When the last one arrived.
    last: Option<f64>,
    longest: f64,
    /// Its timestamp, and how many more frames may be shown before it.
    leading: (u32, u8),
}

impl Keys {
    /// An `open` key frame may be followed by frames that are predicted from before it.
    pub fn place(&mut self, frame: &mut Frame, open: bool) {
        let since = self.last.map(|last| frame.arrived - last);
        let since = since.filter(|&since| since < KEYLESS);
        if frame.is_key() {
            self.longest = since.map_or(0.0, |since| since.max(self.longest));
            self.last = Some(frame.arrived);
            self.leading = (frame.timestamp, MAX_LEADING * u8::from(open));
        } else if frame.rank != Rank::ESSENTIAL && !frame.continues {
            let (key, left) = &mut self.leading;
            frame.leading = *left > 0 && ahead(frame.timestamp, *key) < 0;
            *left = if frame.leading { *left - 1 } else { 0 };
        }
        frame.next_key = match since {
            Some(since) if since < OVERDUE * self.longest => NextKey::Due,
            Some(_) => NextKey::Possible,
            None => NextKey::None,
        };
    }
}
