//! Data is sent as ECN-capable only while the path is seen to carry the bits. Some paths clear
//! them, and a few drop every packet that has them.

use std::time::Duration;

const FIRST_TRIAL_INTERVAL: Duration = Duration::from_millis(100);
const MAX_TRIAL_INTERVAL: Duration = Duration::from_secs(30);
/// Reports in a row that may show no new ECN-capable packet.
const STRIKES: u8 = 3;

/// The low two bits of the traffic class (RFC 3168).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ecn {
    NotEct = 0,
    Ect = 2,
    Ce = 3,
}

impl Ecn {
    pub fn from_traffic_class(class: u8) -> Self {
        match class & 3 {
            0 => Self::NotEct,
            3 => Self::Ce,
            _ => Self::Ect,
        }
    }
}

pub enum Validator {
    /// Only an occasional probe is ECN-capable.
    Trying { next: Duration, interval: Duration },
    Capable {
        strikes: u8,
        sent_since_report: bool,
    },
}

impl Validator {
    pub fn new(now: Duration) -> Self {
        Self::Trying {
            next: now,
            interval: FIRST_TRIAL_INTERVAL,
        }
    }

    pub fn is_capable(&self) -> bool {
        matches!(self, Self::Capable { .. })
    }

    pub fn next_trial(&self) -> Option<Duration> {
        match *self {
            Self::Trying { next, .. } => Some(next),
            Self::Capable { .. } => None,
        }
    }

    /// The bits for a probe. It is like the data, so that routers see one kind of flow, unless the
    /// peer is `silent`: then it must pass any path.
    pub fn on_probe(&mut self, now: Duration, silent: bool) -> Ecn {
        match self {
            Self::Capable { .. } if !silent => self.on_data(),
            Self::Trying { next, interval } if *next <= now => {
                *next = now + *interval;
                *interval = (2 * *interval).min(MAX_TRIAL_INTERVAL);
                Ecn::Ect
            }
            _ => Ecn::NotEct,
        }
    }

    pub fn on_data(&mut self) -> Ecn {
        match self {
            Self::Trying { .. } => Ecn::NotEct,
            Self::Capable {
                sent_since_report, ..
            } => {
                *sent_since_report = true;
                Ecn::Ect
            }
        }
    }

    /// `arrived` says whether the receiver's count of ECN-capable packets has risen.
    pub fn on_feedback(&mut self, now: Duration, arrived: bool) {
        match self {
            _ if arrived => {
                *self = Self::Capable {
                    strikes: 0,
                    sent_since_report: false,
                }
            }
            Self::Capable {
                strikes,
                sent_since_report,
            } => {
                *strikes += u8::from(std::mem::take(sent_since_report));
                if *strikes == STRIKES {
                    *self = Self::new(now);
                }
            }
            Self::Trying { .. } => {}
        }
    }
}
