//! The path that each study runs on.

use anyhow::{Context, Result};
use faircast_tests::cell::Cell;
use serde_json::Value;

use crate::workspace;

/// Packets are lost after the queue, so they use the link, as on a radio. They are lost on the way
/// back too.
pub fn open(name: &str, bps: u32, loss_percent: u32) -> Result<Cell> {
    let cell = Cell::new(workspace::target().join("cc").join(name))?;
    cell.limit(bps, 3000)?;
    if loss_percent > 0 {
        let radio = format!(
            "table ip radio {{ chain in {{ type filter hook prerouting priority 0; \
             iifname eth0 numgen random mod 100 < {loss_percent} drop; }}; }}"
        );
        cell.wired.nft(&radio)?;
        cell.mobile.nft(&radio)?;
    }
    Ok(cell)
}

/// The share of the packets offered to the queue that it dropped.
pub fn overflow(cell: &Cell) -> Result<f64> {
    let [_, carried, dropped] = cell.link()?;
    Ok(dropped / (dropped + carried))
}

pub fn number(value: &Value, pointer: &str) -> Result<f64> {
    let number = value.pointer(pointer).and_then(Value::as_f64);
    number.with_context(|| format!("no {pointer} in {value}"))
}
