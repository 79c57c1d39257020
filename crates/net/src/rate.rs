//! Bit rates, as flags and config files give them.

use std::fmt;

use serde::Deserializer;
use serde::de::{self, Visitor};

const ADVICE: &str = r#"write bits per second, such as 64000, "800k" or "2.5M""#;

pub fn parse_rate(text: &str) -> Result<u64, &'static str> {
    let units = [("k", 1e3), ("K", 1e3), ("M", 1e6), ("G", 1e9), ("", 1.0)];
    let rate = units
        .iter()
        .find_map(|(suffix, unit)| Some(text.strip_suffix(suffix)?.parse::<f64>().ok()? * unit));
    whole(rate.ok_or(ADVICE)?)
}

fn whole(rate: f64) -> Result<u64, &'static str> {
    let is_sound = rate.is_finite() && rate >= 1.0;
    is_sound.then(|| rate.round() as u64).ok_or(ADVICE)
}

/// A number, or what [`parse_rate`] takes. For `#[serde(default, deserialize_with)]`.
pub fn deserialize_rate<'de, D: Deserializer<'de>>(from: D) -> Result<Option<u64>, D::Error> {
    from.deserialize_any(Rate)
}

struct Rate;

impl Visitor<'_> for Rate {
    type Value = Option<u64>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "a rate; {ADVICE}")
    }

    fn visit_u64<E: de::Error>(self, rate: u64) -> Result<Self::Value, E> {
        Ok(Some(rate))
    }

    fn visit_i64<E: de::Error>(self, rate: i64) -> Result<Self::Value, E> {
        self.visit_u64(rate.try_into().map_err(|_| E::custom(ADVICE))?)
    }

    fn visit_f64<E: de::Error>(self, rate: f64) -> Result<Self::Value, E> {
        whole(rate).map(Some).map_err(E::custom)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Self::Value, E> {
        parse_rate(text).map(Some).map_err(E::custom)
    }

    /// JSON's `null`.
    fn visit_unit<E: de::Error>(self) -> Result<Self::Value, E> {
        Ok(None)
    }
}
