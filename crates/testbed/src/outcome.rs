//! What one run has measured.

use faircast_lab::delivery::Delivery;
use faircast_radio::Airtime;
use serde::Serialize;

use super::video::Video;

#[derive(Default, Serialize)]
pub struct Outcome {
    pub seed: u64,
    pub deliveries: Vec<Delivery>,
    pub transfers: Vec<Transfer>,
    /// Of the films.
    pub videos: Vec<Video>,
    /// Of the cameras. It is decoded only for the picture.
    #[serde(skip)]
    pub footage: Vec<Video>,
    /// Within the window.
    pub airtime: Airtime,
    /// The furthest that the radio fell behind the wall clock.
    pub lag_ms: u128,
}

/// The result of a flow that sets its own rate.
#[derive(Clone, Copy, Serialize)]
pub struct Transfer {
    pub flow: usize,
    pub goodput_bps: f64,
    /// The longest time in which the receiver read nothing. Known only for TCP.
    pub longest_stall_s: Option<f64>,
}
