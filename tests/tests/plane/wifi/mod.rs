//! Linux's own Wi-Fi stack over simulated radios. These tests run under `cargo xtask vm`.

mod air;
mod batman;
mod doctor;
mod readings;
mod routed;
mod sharing;
