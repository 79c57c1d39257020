//! `max_bps` as its flag takes it, such as `"2.5M"`.

use anyhow::Result;
use toml::de::{DeTable, DeValue};

use super::blame::Fault;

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
        let fault = || Fault::new(format!("send.{index}.max_bps"), advice).explain(text);
        plain.replace_range(rate.span(), &bits(given).ok_or_else(fault)?.to_string());
    }
    Ok(plain)
}

fn bits(rate: &str) -> Option<i64> {
    let (number, prefix) = rate.split_at(rate.find(['k', 'K', 'M', 'G']).unwrap_or(rate.len()));
    let power = ["", "K", "M", "G"]
        .iter()
        .position(|known| known.eq_ignore_ascii_case(prefix))?;
    let bits = number.parse::<f64>().ok()? * 1000_f64.powi(power as i32);
    (bits.is_finite() && bits >= 1.0).then_some(bits.round() as i64)
}
