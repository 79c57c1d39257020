//! Linux's own Wi-Fi stack over simulated radios. These tests run under `cargo xtask vm`.

pub mod air;
mod batman;
mod doctor;
mod forwarded;
mod readings;
mod routed;
mod sharing;
