//! What the kernel programs and the agent share: wire formats, map layouts and the per-packet
//! decision.
//!
//! Everything here runs under the eBPF verifier as well as on the host, so nothing allocates,
//! panics or loops without a constant bound. The crate is internal to FairCast; its wire formats
//! are stable, and its Rust items are not.

#![no_std]
#![doc(hidden)]

pub mod batman;
pub mod class;
pub mod control;
pub mod dedup;
pub mod fan;
pub mod flow;
pub mod fragment;
pub mod header;
pub mod held;
pub mod marking;
pub mod media;
pub mod police;
pub mod proof;
pub mod report;
pub mod settle;
pub mod share;
pub mod stage;
pub mod stamp;
pub mod table;
pub mod thin;
pub mod tunnel;
pub mod tuple;

/// A link-layer address.
pub type Mac = [u8; 6];

#[cfg(feature = "aya")]
mod pod {
    use crate::{class, control, dedup, fan, table};

    macro_rules! pod {
        ($($layout:ty),*) => {
            // SAFETY: each is `repr(C)`, made of integers alone, and has no implicit padding.
            $(unsafe impl aya::Pod for $layout {})*
        };
    }

    pod!(
        class::Classes,
        control::Control,
        control::Directive,
        control::Counters,
        control::NeighborKey,
        control::Peer,
        dedup::Sighting,
        crate::media::Frames,
        fan::Fan,
        fan::FanKey,
        table::Page
    );
}
