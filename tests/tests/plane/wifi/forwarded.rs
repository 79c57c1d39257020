//! 802.11s as OpenWrt sets it up: it forwards by itself, and is a port of the LAN's bridge.

use anyhow::Result;

use super::air::Air;
use crate::bridged::stamp_and_thin;

#[test]
#[ignore = "needs mac80211_hwsim: cargo xtask vm"]
fn the_path_between_two_routers_is_one_hop() -> Result<()> {
    let air = Air::new(3, ("mp", "mesh join test freq 2412"))?;
    stamp_and_thin([&air.nodes[0], &air.nodes[2]])
}
