//! Who wants which group, and who relays it. `docs/multicast.md` is the manual.

pub mod membership;
pub mod odmrp;

use std::net::IpAddr;

pub use membership::{Link, Listeners, Membership};
pub use odmrp::Odmrp;

/// Whether `address` is a group whose scope is wider than one link.
pub fn is_routed_group(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(v4) => v4.is_multicast() && v4.octets()[..3] != [224, 0, 0],
        IpAddr::V6(v6) => v6.is_multicast() && v6.octets()[1] & 0x0f > 2,
    }
}
