//! What one run has measured.

use faircast_lab::delivery::{Delivery, Transfer};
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
