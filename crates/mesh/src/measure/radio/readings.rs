//! What nl80211 tells of one port. Counters are totals, as the kernel gives them.

use std::collections::BTreeMap;

use faircast_common::Mac;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Readings {
    pub channel: Option<Channel>,
    pub survey: Survey,
    pub multicast: Option<QueueCounters>,
    pub stations: BTreeMap<Mac, Station>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Channel {
    /// The middle of the whole width, which above 20 MHz is not that of the primary channel.
    pub frequency_mhz: u32,
    pub width_mhz: u32,
}

impl Channel {
    pub(super) fn overlaps(self, other: Self) -> bool {
        let apart = self.frequency_mhz.abs_diff(other.frequency_mhz);
        apart < self.width_mhz.midpoint(other.width_mhz)
    }

    /// The band's lowest rate, at which Linux sends multicast. An operator may have set another,
    /// which nl80211 does not tell.
    pub(super) fn basic_bps(self) -> Option<u64> {
        match (self.frequency_mhz, self.width_mhz) {
            (2400..2500, 20..) => Some(1_000_000),
            // OFDM's 6 Mbit/s, which a half or a quarter channel slows in proportion.
            (2400..7200, width) => Some(300_000 * u64::from(width.min(20))),
            _ => None,
        }
    }
}

/// How the radio has spent its time on the channel.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Survey {
    pub active_ms: Option<u64>,
    /// With `transmit_ms`.
    pub busy_ms: Option<u64>,
    pub transmit_ms: Option<u64>,
}

/// A radio in range. All but `rx_bps` and `signal_dbm` is about what is sent to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Station {
    pub tx_bps: Option<u64>,
    pub rx_bps: Option<u64>,
    pub signal_dbm: Option<i8>,
    pub airtime_us: Option<u64>,
    pub bytes: Option<u64>,
    /// Without `retries`.
    pub packets: Option<u64>,
    pub retries: Option<u64>,
    /// Summed over its traffic identifiers.
    pub queue: Option<QueueCounters>,
}

/// In packets. They wrap.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct QueueCounters {
    /// Handed to the driver.
    pub sent: u32,
    /// By CoDel, or for want of room.
    pub dropped: u32,
    pub marked: u32,
    /// Those that wait now.
    pub backlog: u32,
}
