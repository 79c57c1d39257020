//! `max_bps` as its flag takes it, such as `"2.5M"`.

use anyhow::Result;
use toml::de::{DeTable, DeValue};

use super::blame::Fault;
use crate::tool::args::parse_rate;

/// The text with a number in the place of each such rate. Every line stays where it was.
pub fn spell_out(text: &str) -> Result<String> {
    let mut plain = text.to_owned();
    let Ok(root) = DeTable::parse(text) else {
        return Ok(plain);
    };
    let sends = root
        .get_ref()
        .get("send")
        .and_then(|send| send.get_ref().as_array());
    for (index, send) in sends.map_or(&[][..], |all| all).iter().enumerate().rev() {
        let Some(rate) = send.get_ref().get("max_bps") else {
            continue;
        };
        let given = match rate.get_ref() {
            DeValue::String(given) => given,
            DeValue::Float(given) => given.as_str(),
            _ => continue,
        };
        let advice = r#"write bits per second, such as 64000, "800k" or "2.5M""#;
        let fault = |_| Fault::new(format!("send.{index}.max_bps"), advice).explain(text);
        plain.replace_range(rate.span(), &parse_rate(given).map_err(fault)?.to_string());
    }
    Ok(plain)
}
