//! The algorithms by name, and how each is put together.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::backstop::Backstop;
use super::{Classifier, Controller, adtfrc, delay, lda, multfrc, tfrc, wmpld};

/// A rate control algorithm. The sender chooses it, and the receiver follows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "clap", derive(clap::ValueEnum))]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Algorithm {
    /// RFC 5348: every loss is congestion
    Tfrc = 1,
    /// Tells congestion from channel errors, route changes and outages
    Adtfrc = 2,
    /// As many TFRC connections as the path takes without queueing
    Multfrc = 3,
    /// MULTFRC that discounts the loss event rate before it opens another connection
    MultfrcLerd = 4,
    /// Tells losses apart by sending large and small packets in turn
    Wmpld = 5,
    /// For comparison: TFRC with a classifier on inter-arrival times
    Biaz = 6,
    /// For comparison: TFRC with a classifier on spikes in delay
    Spike = 7,
    /// For comparison: TFRC with a classifier on delay and the length of a loss
    Zigzag = 8,
    /// For comparison: TFRC with a classifier on mean inter-arrival time
    Spld = 9,
    /// Keeps queues short by reading delay, and tells channel errors from congestion
    #[default]
    Delay = 10,
}

impl Algorithm {
    pub(crate) const ALL: [Self; 10] = {
        use Algorithm::*;
        [
            Tfrc,
            Adtfrc,
            Multfrc,
            MultfrcLerd,
            Wmpld,
            Biaz,
            Spike,
            Zigzag,
            Spld,
            Delay,
        ]
    };

    pub(crate) fn from_wire(id: u8) -> Option<Self> {
        Self::ALL
            .into_iter()
            .find(|&algorithm| algorithm as u8 == id)
    }

    /// What a hello names. Every receiver knows it, and an offer then gives the true one.
    pub(crate) fn in_hello(self) -> Self {
        match self {
            Self::Delay => Self::Adtfrc,
            released => released,
        }
    }

    /// `rtt` is the handshake's.
    pub(crate) fn controller(
        self,
        now: Duration,
        rtt: Duration,
        discounts: &[f64],
    ) -> Box<dyn Controller> {
        match self {
            Self::Delay => Box::new(delay::Sender::new(now, rtt)),
            Self::Adtfrc => Box::new(adtfrc::Sender::new(now, rtt)),
            Self::Multfrc => Box::new(multfrc::Manager::new(now, rtt, &[1.0])),
            Self::MultfrcLerd => Box::new(multfrc::Manager::new(now, rtt, discounts)),
            Self::Wmpld => Box::new(wmpld::Sender::new(now, rtt)),
            Self::Tfrc | Self::Biaz | Self::Spike | Self::Zigzag | Self::Spld => {
                Box::new(tfrc::Tfrc::new(now, rtt))
            }
        }
    }

    /// The classifier that a receiver runs.
    #[doc(hidden)]
    pub fn classifier(self) -> Box<dyn Classifier> {
        match self {
            Self::Adtfrc | Self::Delay | Self::Wmpld => {
                Box::new(Backstop::new(self.published_classifier()))
            }
            _ => self.published_classifier(),
        }
    }

    /// The classifier as its authors define it.
    #[doc(hidden)]
    pub fn published_classifier(self) -> Box<dyn Classifier> {
        match self {
            Self::Tfrc | Self::Multfrc | Self::MultfrcLerd => Box::new(lda::AllCongestion),
            Self::Adtfrc | Self::Delay => Box::<adtfrc::Detector>::default(),
            Self::Wmpld => Box::<wmpld::Wmpld>::default(),
            Self::Biaz => Box::<lda::Biaz>::default(),
            Self::Spike => Box::<lda::Spike>::default(),
            Self::Zigzag => Box::<lda::ZigZag>::default(),
            Self::Spld => Box::<lda::Spld>::default(),
        }
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

impl FromStr for Algorithm {
    type Err = std::io::Error;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let names = Self::ALL.map(|algorithm| algorithm.to_string());
        let index = names.iter().position(|known| known == name);
        index.map(|index| Self::ALL[index]).ok_or_else(|| {
            faircast_base::invalid(format!(
                "no algorithm is called `{name}`: use one of {}",
                names.join(", ")
            ))
        })
    }
}
