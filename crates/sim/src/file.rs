//! The scenario file. docs/reference/simulator.md describes its keys.

use std::fs;
use std::io::Read;
use std::ops::{Range, RangeInclusive};
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use faircast_transport::Options;
use fastrand::Rng;
use serde::Deserialize;

use super::comparison::Comparison;
use super::contender::Contender;
use super::link::{self, Channel, DETOUR_DELAY, Loss, Spec, spans};
use super::scenario::{STAGGER, Scenario, Source};

const MAX_BYTES: u64 = 1 << 20;
const MAX_SECONDS: f64 = 3600.0;
const RATES: RangeInclusive<f64> = 10e3..=1e9;
/// Seven MPEG-TS packets and the headers.
const PACKET_BYTES: u16 = 1396;
const CONTROLLERS: [&str; 7] = [
    "delay",
    "tfrc",
    "adtfrc",
    "multfrc",
    "multfrc-lerd",
    "wmpld",
    "omni",
];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    controllers: Option<Vec<String>>,
    duration_s: Option<f64>,
    #[serde(default)]
    warmup_s: f64,
    flows: Option<u16>,
    #[serde(default)]
    reno_flows: u16,
    mtu: Option<u16>,
    packet_bytes: Option<u16>,
    video_bps: Option<f64>,
    retransmit: Option<bool>,
    link: Link,
    last_hop: Option<Link>,
    #[serde(default)]
    cross: Vec<Cross>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
struct Link {
    rate_bps: f64,
    delay_ms: f64,
    queue_packets: u32,
    #[serde(default)]
    loss: f64,
    #[serde(default)]
    byte_loss: f64,
    gilbert: Option<Gilbert>,
    #[serde(default)]
    outages: Vec<Spell>,
    #[serde(default)]
    reordering: Vec<Spell>,
    reordering_ms: Option<f64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
struct Gilbert {
    good_s: f64,
    bad_s: f64,
    #[serde(default)]
    loss: f64,
    #[serde(default)]
    byte_loss: f64,
}

#[derive(Deserialize)]
#[serde(
    deny_unknown_fields,
    expecting = "a table such as { at_s = 10, for_s = 2 }"
)]
struct Spell {
    at_s: Option<f64>,
    every_s: Option<f64>,
    for_s: f64,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
struct Cross {
    rate_bps: f64,
    #[serde(default)]
    at_s: f64,
    for_s: Option<f64>,
}

pub fn load(path: &Path, seed: u64) -> Result<Comparison> {
    let mut bytes = Vec::new();
    fs::File::open(path)?
        .take(MAX_BYTES + 1)
        .read_to_end(&mut bytes)?;
    ensure!(
        bytes.len() as u64 <= MAX_BYTES,
        "the file is over 1 MB, so it is not a scenario"
    );
    let text = str::from_utf8(&bytes)
        .ok()
        .context("the file is not UTF-8 text")?;
    let title = path.file_stem().unwrap_or_default().to_string_lossy();
    parse(&title, text, seed)
}

pub fn parse(title: &str, text: &str, seed: u64) -> Result<Comparison> {
    let file: File = toml::from_str(text).map_err(|error| {
        let message = error.message().replace('\n', "; ");
        // A key that the top level lacks has an empty span at the start.
        let span = error.span().filter(|span| span.end > 0);
        match span.and_then(|span| text.get(..span.start)) {
            Some(before) => anyhow!("line {}: {message}", before.split('\n').count()),
            None => anyhow!(message),
        }
    })?;
    Ok(Comparison {
        title: title.into(),
        scenario: file.scenario(&mut Rng::with_seed(seed))?,
        contenders: file.contenders().context("controllers")?,
    })
}

impl File {
    fn scenario(&self, rng: &mut Rng) -> Result<Scenario> {
        let end = within(
            "duration_s",
            self.duration_s.unwrap_or(120.0),
            2.0..=MAX_SECONDS,
        )?;
        let flows = within("flows", self.flows.unwrap_or(1), 1.0..=100.0)?;
        let last_start = STAGGER * f64::from(flows - 1);
        ensure!(
            last_start < end,
            "flows start {STAGGER} s apart, so {flows} need a duration_s above {last_start}"
        );
        let mtu = within(
            "mtu",
            self.mtu.unwrap_or(Options::default().mtu),
            576.0..=9000.0,
        )?;
        let last_hop = self.last_hop.as_ref().map(|link| link.spec(end, rng));
        let cross = self.cross.iter().map(|cross| cross.load(end));
        Ok(Scenario {
            shared: self.link.spec(end, rng).context("link")?,
            last_hop: last_hop.transpose().context("last_hop")?,
            source: self.source(mtu)?,
            mtu,
            start: 0.0,
            cubic: None,
            flows: flows.into(),
            reno_flows: within("reno_flows", self.reno_flows, 0.0..=100.0)?.into(),
            cross: cross.collect::<Result<_>>().context("cross")?,
            measured: within("warmup_s", self.warmup_s, 0.0..=end - 1.0)?..end,
        })
    }

    fn source(&self, mtu: u16) -> Result<Source> {
        Ok(match (self.video_bps, self.packet_bytes) {
            (Some(_), Some(_)) => bail!("give video_bps or packet_bytes, not both"),
            (Some(bps), None) => Source::Video(within("video_bps", bps, RATES)?),
            (None, size) => {
                let size = size.unwrap_or(PACKET_BYTES.min(mtu));
                Source::Greedy(within("packet_bytes", size, 100.0..=mtu.into())?.into())
            }
        })
    }

    fn contenders(&self) -> Result<Vec<Contender>> {
        let default = CONTROLLERS.map(String::from);
        let names = self.controllers.as_deref().unwrap_or(&default);
        ensure!(!names.is_empty(), "name at least one");
        let contender = |name: &String| {
            let mut contender = if name.eq_ignore_ascii_case("omni") {
                Contender::omni()
            } else {
                Contender::new(name.parse().map_err(|error| anyhow!("{error}, omni"))?)
            };
            contender.options.retransmit = self.retransmit.unwrap_or(true);
            Ok(contender)
        };
        names.iter().map(contender).collect()
    }
}

impl Link {
    fn spec(&self, end: f64, rng: &mut Rng) -> Result<Spec> {
        let gilbert = self.gilbert.as_ref().map(Gilbert::model);
        let detour_ms = self.reordering_ms.unwrap_or(DETOUR_DELAY * 1e3);
        Ok(Spec {
            bps: within("rate_bps", self.rate_bps, RATES)?,
            delay: within("delay_ms", self.delay_ms, 0.0..=5000.0)? / 1e3,
            queue: within("queue_packets", self.queue_packets, 1.0..=100e3)? as usize,
            channel: Channel {
                always: loss(self.loss, self.byte_loss)?,
                gilbert: gilbert.transpose().context("gilbert")?,
                burst: None,
            },
            outages: schedule(&self.outages, end, rng).context("outages")?,
            detours: schedule(&self.reordering, end, rng).context("reordering")?,
            detour_delay: within("reordering_ms", detour_ms, 0.0..=5000.0)? / 1e3,
        })
    }
}

impl Gilbert {
    fn model(&self) -> Result<link::Gilbert> {
        ensure!(
            self.loss != 0.0 || self.byte_loss != 0.0,
            "give the bad state a loss or a byte_loss"
        );
        Ok(link::Gilbert {
            good: within("good_s", self.good_s, 0.001..=MAX_SECONDS)?,
            bad: within("bad_s", self.bad_s, 0.001..=MAX_SECONDS)?,
            loss: loss(self.loss, self.byte_loss)?,
        })
    }
}

impl Cross {
    fn load(&self, end: f64) -> Result<(Range<f64>, f64)> {
        let start = within("at_s", self.at_s, 0.0..=end)?;
        let length = within(
            "for_s",
            self.for_s.unwrap_or(MAX_SECONDS),
            0.001..=MAX_SECONDS,
        )?;
        Ok((
            start..start + length,
            within("rate_bps", self.rate_bps, RATES)?,
        ))
    }
}

fn loss(packet: f64, byte: f64) -> Result<Loss> {
    Ok(Loss {
        packet: within("loss", packet, 0.0..=1.0)?,
        byte: within("byte_loss", byte, 0.0..=1.0)?,
    })
}

fn schedule(spells: &[Spell], end: f64, rng: &mut Rng) -> Result<Vec<Range<f64>>> {
    let mut all = Vec::new();
    for spell in spells {
        let length = within("for_s", spell.for_s, 0.001..=MAX_SECONDS)?;
        match (spell.at_s, spell.every_s) {
            (Some(start), None) => all.push(within("at_s", start, 0.0..=end)?..start + length),
            (None, Some(period)) => {
                within("every_s", period, length.max(0.1)..=MAX_SECONDS)?;
                all.extend(spans(rng.u64(..), period - length, length..length, end));
            }
            _ => bail!("give either at_s or every_s"),
        }
    }
    Ok(all)
}

fn within<T: Copy + Into<f64>>(key: &str, value: T, range: RangeInclusive<f64>) -> Result<T> {
    let (number, min, max) = (value.into(), range.start(), range.end());
    ensure!(
        range.contains(&number),
        "{key} = {number} is out of range: use {min} to {max}"
    );
    Ok(value)
}
