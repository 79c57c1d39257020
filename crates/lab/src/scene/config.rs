//! A scene's `config`. Real daemons read all of it. Virtual time builds without their parser, and
//! reads only classes of the simplest form.

use anyhow::{Context, Result, bail};
use faircast_common::class::{self, Classes, Ports, Terms};
use faircast_common::media::Format;
use serde::Deserialize;

use super::Scene;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Config {
    #[serde(default)]
    class: Vec<Class>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Class {
    port: Option<u16>,
    payload: Option<String>,
    weight: Option<f64>,
    priority: Option<String>,
    max_delay: Option<String>,
}

impl Class {
    fn terms(&self, number: u8) -> Result<Terms> {
        let delay = self
            .max_delay
            .as_deref()
            .unwrap_or("0ms")
            .strip_suffix("ms");
        let delay: u16 = delay.context("give max_delay in ms")?.parse()?;
        Ok(Terms {
            number,
            format: match self.payload.as_deref() {
                None => Format::Auto,
                Some("h264") => Format::H264,
                Some("opaque") => Format::Opaque,
                Some(other) => bail!("no flow has the payload {other}"),
            } as u8,
            weight: (256.0 * self.weight.unwrap_or(1.0)).round() as u16,
            urgent: (self.priority.as_deref() == Some("urgent")).into(),
            max_delay: (delay / Terms::DELAY_UNIT_MILLIS).try_into()?,
            ..Terms::DEFAULT
        })
    }
}

impl Scene {
    /// If `blind`, its only class keeps the daemons from reading any payload.
    pub fn daemon_config(&self, blind: bool) -> toml::Table {
        let mut config = self.config.clone();
        if let Some(mbps) = self.radio.quirks.mcast_mbps
            && let Some(multicast) = (config.entry("multicast"))
                .or_insert(toml::Table::new().into())
                .as_table_mut()
        {
            multicast.insert("mcast_rate".into(), (1000 * i64::from(mbps)).into());
        }
        if blind {
            config.extend(toml::toml! { class = [{ payload = "opaque" }] });
        }
        config
    }

    /// What [`Self::daemon_config`] means to a kernel.
    pub fn classes(&self, blind: bool) -> Result<Classes> {
        let mut config = self.daemon_config(blind);
        config.retain(|key, _| key != "multicast" || self.config.contains_key(key));
        let config = config.try_into::<Config>();
        let config = config.context("only `cargo xtask lab` can run this scene's config")?;
        let mut classes = Classes::default();
        for ((slot, class), number) in classes.list.iter_mut().zip(&config.class).zip(1..) {
            *slot = class::Class {
                dscp: [u32::MAX; 2],
                terms: class.terms(number).context("the scene's config")?,
                ..class::Class::default()
            };
            classes.len = number.into();
        }
        let ports = Vec::from_iter(
            config
                .class
                .iter()
                .map(|class| class.port.map(|port| [port; 2])),
        );
        classes.ports = Ports::new(&Vec::from_iter(ports.iter().map(Option::as_slice)));
        Ok(classes)
    }
}
