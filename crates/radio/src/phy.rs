//! The numbers that make a standard: times, rates, powers, and when a frame survives.

use std::f64::consts::PI;
use std::ops::Range;

use crate::{MICROSECOND, Nanos};

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub standard: Standard,
    /// More power than this makes the air busy.
    pub carrier_sense_dbm: f64,
}

#[derive(Clone, Copy, Debug)]
pub enum Standard {
    /// 802.11n on 20 MHz, under Linux's mac80211.
    N {
        /// From 0 to 7. Without one, each link adapts its rate.
        mcs: Option<usize>,
        /// A factor on every unicast rate, such as 2 for two spatial streams.
        speed: f64,
        /// The standard deviation of each link's slow fading.
        fading_db: f64,
    },
    /// 802.11b with unicast at 1, 2, 5.5 or 11 Mbit/s, behind one queue of so many packets.
    B { mbps: f64, queue: usize },
}

/// Ways in which real radios differ from the usual one.
#[derive(Clone, Copy, Debug, Default)]
pub struct Quirks {
    /// The queue drops what it could mark, as under batman-adv or in firmware.
    pub no_ecn: bool,
    /// All access categories contend alike, as in IBSS. Priority then counts only within a station.
    pub no_priority: bool,
    /// RTS and CTS go before all unicast.
    pub rts: bool,
    /// Mbit/s of broadcasts, on 802.11n: one of [`MCAST_RATES`].
    pub mcast_mbps: Option<u8>,
}

/// Mbit/s of MCS 0 to 7, and the signal-to-noise ratio in dB at which each loses half its frames.
const HT_RATES: [(f64, f64); 8] = [
    (6.5, 0.5),
    (13.0, 3.5),
    (19.5, 6.0),
    (26.0, 9.2),
    (39.0, 12.3),
    (52.0, 16.5),
    (58.5, 17.8),
    (65.0, 19.0),
];
/// Mbit/s of 802.11a, each with the modulation and coding of the MCS in its place.
pub const MCAST_RATES: [u8; 7] = [6, 12, 18, 24, 36, 48, 54];
/// Per dB. A coded frame goes from 2% to 98% of success within 2 dB.
const STEEPNESS: f64 = 4.0;
/// 802.11b's Mbit/s, and a and b of its chance of a bit error, a * exp(-b * signal / noise): exact
/// for DBPSK, and for DQPSK and CCK the union bound where frames begin to fail.
const DSSS_RATES: [(f64, [f64; 2]); 4] = [
    (1.0, [0.5, 22.0]),
    (2.0, [0.12, 6.44]),
    (5.5, [0.35, 4.0]),
    (11.0, [0.35, 2.0]),
];
/// How far a preamble must stand above everything else to be noticed.
pub(crate) const PREAMBLE_DB: f64 = 4.0;

/// Milliwatts from dBm, or a ratio from dB.
pub(crate) fn linear(db: f64) -> f64 {
    10_f64.powf(db / 10.0)
}

#[derive(Clone, Copy)]
enum Modulation {
    Ofdm { half_lost_db: f64 },
    Dsss { errors: [f64; 2] },
}

#[derive(Clone, Copy)]
pub(crate) struct Rate {
    pub mbps: f64,
    pub preamble: Nanos,
    modulation: Modulation,
}

impl Rate {
    fn ofdm(mbps: f64, preamble_us: u64, half_lost_db: f64) -> Self {
        Self {
            mbps,
            preamble: preamble_us * MICROSECOND,
            modulation: Modulation::Ofdm { half_lost_db },
        }
    }

    /// The fastest that does not exceed `mbps`.
    fn dsss(mbps: f64) -> Self {
        let fastest = DSSS_RATES.into_iter().rfind(|rate| rate.0 <= mbps);
        let (mbps, errors) = fastest.unwrap_or(DSSS_RATES[0]);
        Self {
            mbps,
            preamble: 192 * MICROSECOND,
            modulation: Modulation::Dsss { errors },
        }
    }

    pub fn airtime(&self, bytes: usize) -> Nanos {
        (bytes as f64 * 8e3 / self.mbps) as Nanos
    }

    /// The chance that a frame is intact, from its stretches: how long each lasted, and its ratio
    /// of signal to noise and interference.
    pub fn survival(&self, stretches: impl Iterator<Item = (Nanos, f64)>) -> f64 {
        match self.modulation {
            // Every transmission that touches the frame counts in full, as if they had all come at
            // once. That is harsh on a station among hidden ones, which is the safe side for a law.
            Modulation::Ofdm { half_lost_db } => {
                let (mut total, mut before) = (0.0, 0.0);
                for unwanted in stretches.map(|(_, ratio)| ratio.recip()) {
                    total += f64::max(unwanted - before, 0.0);
                    before = unwanted;
                }
                1.0 / (1.0 + (STEEPNESS * (half_lost_db + 10.0 * total.log10())).exp())
            }
            Modulation::Dsss { errors: [a, b] } => {
                let errors = stretches
                    .map(|(nanos, ratio)| nanos as f64 * 1e-3 * self.mbps * a * (-b * ratio).exp());
                (-errors.sum::<f64>()).exp()
            }
        }
    }
}

pub(crate) struct Phy {
    pub slot: Nanos,
    pub sifs: Nanos,
    /// Stations contend by 802.11's first rules, and not by EDCA.
    pub is_dcf: bool,
    /// How long a host takes to hand its packets over. Without this random delay, the relays of one
    /// broadcast would all find the air idle at the same instant and collide, which real hosts do not.
    pub hand_over: Range<Nanos>,
    /// How long an acknowledgement lasts.
    pub ack: Nanos,
    pub ack_rate: Rate,
    /// Unanswered exchanges in a row after which the hardware gives up, and the driver starts afresh.
    pub hardware_tries: u32,
    /// Of one frame. Drivers retry an aggregate's frames in software, beyond the hardware's tries.
    pub tries: u32,
    /// How much longer a station waits after a broadcast that it could not decode.
    pub eifs: Nanos,
    /// The bytes that the MAC puts around each IP packet.
    pub framing: usize,
    pub power_dbm: f64,
    pub noise_dbm: f64,
    /// The weakest preamble that a receiver locks on to.
    pub sensitivity_dbm: f64,
    pub fading_db: f64,
    /// For RTS and CTS.
    pub basic: Rate,
    pub broadcast: Rate,
    /// What unicast may choose from, slowest first.
    pub rates: Vec<Rate>,
}

impl Settings {
    pub(crate) fn phy(&self) -> Phy {
        match self.standard {
            Standard::N {
                mcs,
                speed,
                fading_db,
            } => {
                let basic = Rate::ofdm(6.0, 24, HT_RATES[0].1);
                let rates = mcs.map_or(&HT_RATES[..], |mcs| &HT_RATES[mcs..=mcs]);
                let rate = |&(mbps, db): &(f64, f64)| Rate::ofdm(mbps * speed, 40, db);
                Phy {
                    slot: 9 * MICROSECOND,
                    sifs: 16 * MICROSECOND,
                    is_dcf: false,
                    // A host learns of an aggregate only after the block acknowledgement.
                    hand_over: 84 * MICROSECOND..364 * MICROSECOND,
                    ack: 68 * MICROSECOND,
                    ack_rate: basic,
                    hardware_tries: 11,
                    tries: 30,
                    eifs: 0,
                    framing: 42,
                    power_dbm: 16.0,
                    noise_dbm: -94.0,
                    sensitivity_dbm: self.carrier_sense_dbm,
                    fading_db,
                    basic,
                    broadcast: basic,
                    rates: rates.iter().map(rate).collect(),
                }
            }
            Standard::B { mbps, .. } => {
                const ACK_BYTES: usize = 14;
                let rate = Rate::dsss(mbps);
                Phy {
                    slot: 20 * MICROSECOND,
                    sifs: 10 * MICROSECOND,
                    is_dcf: true,
                    hand_over: 0..200 * MICROSECOND,
                    ack: rate.preamble + rate.airtime(ACK_BYTES),
                    ack_rate: rate,
                    hardware_tries: 7,
                    tries: 7,
                    eifs: 314 * MICROSECOND,
                    framing: 36,
                    power_dbm: 7.5,
                    noise_dbm: -93.6,
                    sensitivity_dbm: -82.0,
                    fading_db: 0.0,
                    basic: Rate::dsss(1.0),
                    broadcast: Rate::dsss(1.0),
                    rates: vec![rate],
                }
            }
        }
    }

    /// The metres over which a station notices another's frames, fading aside.
    pub fn range(&self) -> f64 {
        let phy = self.phy();
        phy.metres_at(phy.sensitivity_dbm.max(phy.noise_dbm + PREAMBLE_DB))
    }
}

const WAVELENGTH_METRES: f64 = 0.1243;
const ANTENNA_METRES: f64 = 1.5;

impl Phy {
    pub fn with(mut self, quirks: Quirks) -> Self {
        let is_set = |(mbps, _): &(u8, _)| Some(*mbps) == quirks.mcast_mbps;
        if let Some((mbps, (_, db))) = MCAST_RATES.into_iter().zip(HT_RATES).find(is_set) {
            self.broadcast = Rate::ofdm(mbps.into(), self.basic.preamble / MICROSECOND, db);
        }
        self
    }

    /// How long an RTS lasts, and a CTS.
    pub fn handshake(&self) -> [Nanos; 2] {
        [20, 14].map(|bytes| self.basic.preamble + self.basic.airtime(bytes))
    }

    /// Two-ray ground at 2.412 GHz: free space nearby, and then the fourth power of the distance.
    pub fn received_dbm(&self, metres: f64) -> f64 {
        let metres = metres.max(1.0);
        let free_space = (WAVELENGTH_METRES / (4.0 * PI * metres)).powi(2);
        self.power_dbm + 10.0 * free_space.min((ANTENNA_METRES / metres).powi(4)).log10()
    }

    /// The inverse of [`Self::received_dbm`].
    fn metres_at(&self, dbm: f64) -> f64 {
        let loss = linear(self.power_dbm - dbm);
        (WAVELENGTH_METRES / (4.0 * PI) * loss.sqrt()).min(ANTENNA_METRES * loss.powf(0.25))
    }
}
