//! A scene's `[radio]`.

use anyhow::{Error, Result, bail, ensure};
use faircast_radio::{MCAST_RATES, Quirks, Settings, Standard};
use serde::Deserialize;

use super::Scene;

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "Table")]
pub struct Radio {
    pub settings: Settings,
    pub quirks: Quirks,
}

/// Gives every scene's radio a quirk, whatever its file says.
#[derive(Clone, Copy, Default, clap::Args)]
pub struct QuirkFlags {
    /// Let the radios drop what they could mark
    #[arg(long)]
    no_ecn: bool,
    /// Let all access categories contend alike, as in IBSS
    #[arg(long)]
    no_priority: bool,
    /// Send RTS and CTS before all unicast
    #[arg(long)]
    rts: bool,
}

impl QuirkFlags {
    pub fn apply(self, mut scene: Scene) -> Scene {
        let quirks = &mut scene.radio.quirks;
        quirks.no_ecn |= self.no_ecn;
        quirks.no_priority |= self.no_priority;
        quirks.rts |= self.rts;
        scene
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Table {
    standard: Option<String>,
    carrier_sense_dbm: f64,
    ecn: Option<bool>,
    priority: Option<bool>,
    rts: Option<bool>,

    mbps: Option<f64>,
    queue: Option<usize>,

    mcs: Option<toml::Value>,
    speed: Option<f64>,
    fading_db: Option<f64>,
    mcast_mbps: Option<u8>,
}

impl Radio {
    pub fn is_n(&self) -> bool {
        matches!(self.settings.standard, Standard::N { .. })
    }

    /// Whether the program in `tests/radio` can play it.
    pub fn is_for_ns3(&self) -> bool {
        !self.is_n() && !self.quirks.rts
    }
}

impl TryFrom<Table> for Radio {
    type Error = Error;

    fn try_from(table: Table) -> Result<Self> {
        ensure!(
            (-110.0..0.0).contains(&table.carrier_sense_dbm),
            "set carrier_sense_dbm between -110 and 0"
        );
        let standard = match table.standard.as_deref() {
            None | Some("b") => table.b()?,
            Some("n") => table.n()?,
            Some(other) => bail!("there is no radio for 802.11{other}; set standard to b or n"),
        };
        Ok(Self {
            settings: Settings {
                standard,
                carrier_sense_dbm: table.carrier_sense_dbm,
            },
            quirks: Quirks {
                no_ecn: table.ecn == Some(false),
                no_priority: table.priority == Some(false),
                rts: table.rts == Some(true),
                mcast_mbps: table.mcast_mbps,
            },
        })
    }
}

impl Table {
    fn b(&self) -> Result<Standard> {
        ensure!(
            self.mcs.is_none() && self.speed.is_none() && self.fading_db.is_none(),
            "mcs, speed and fading_db need standard = \"n\""
        );
        ensure!(
            self.mcast_mbps.is_none(),
            "mcast_mbps needs standard = \"n\""
        );
        let (Some(mbps), Some(queue)) = (self.mbps, self.queue) else {
            bail!("802.11b needs both mbps and queue");
        };
        ensure!(
            [1.0, 2.0, 5.5, 11.0].contains(&mbps),
            "802.11b has no rate of {mbps} Mbit/s; set mbps to 1, 2, 5.5 or 11"
        );
        ensure!(queue > 0, "set queue to at least 1 packet");
        Ok(Standard::B { mbps, queue })
    }

    fn n(&self) -> Result<Standard> {
        ensure!(
            self.mbps.is_none() && self.queue.is_none(),
            "mbps and queue are for 802.11b; remove them"
        );
        let mcs = match &self.mcs {
            None => None,
            Some(toml::Value::String(word)) if word == "adaptive" => None,
            Some(toml::Value::Integer(mcs @ 0..=7)) => Some(*mcs as usize),
            Some(_) => bail!("set mcs to a number from 0 to 7, or to \"adaptive\""),
        };
        let (speed, fading_db) = (self.speed.unwrap_or(1.0), self.fading_db.unwrap_or(0.0));
        ensure!(
            (0.1..=20.0).contains(&speed),
            "set the radio's speed between 0.1 and 20"
        );
        ensure!(
            (0.0..=20.0).contains(&fading_db),
            "set fading_db between 0 and 20"
        );
        ensure!(
            self.mcast_mbps.is_none_or(|it| MCAST_RATES.contains(&it)),
            "set mcast_mbps to one of {MCAST_RATES:?}"
        );
        Ok(Standard::N {
            mcs,
            speed,
            fading_db,
        })
    }
}
