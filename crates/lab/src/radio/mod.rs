//! The radios: ns-3 for 802.11b and `crates/radio` for 802.11n.

mod air;
mod compile;
mod lockstep;
pub mod native;
pub mod ns3;

use anyhow::Result;
pub use faircast_radio::{Airtime, Frame};

pub use self::air::{Air, Received};
pub use self::compile::binary;
use self::lockstep::VirtualRadio;
use super::scene::Scene;

/// With `quick`, `crates/radio` also stands in for ns-3.
pub fn in_virtual_time(scene: &Scene, seed: u64, quick: bool) -> Result<Box<dyn Air>> {
    if scene.radio.is_for_ns3() && !quick {
        return Ok(Box::new(VirtualRadio::start(scene, seed)?));
    }
    Ok(Box::new(native::start(scene, seed)))
}
