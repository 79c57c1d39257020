//! The lab: meshes of real kernels and real daemons, joined by a simulated radio.

// The real-time lab, which uses the rest of these modules, is not here yet.
#![allow(dead_code)]

pub mod best;
pub mod delivery;
pub mod radio;
pub mod scene;
pub mod schedule;
pub mod tally;
