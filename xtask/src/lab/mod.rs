//! The lab: meshes of real kernels and real daemons, joined by a simulated radio.

// Free of I/O, or usable without root. Experiments in virtual time build on these.
pub mod camera;
pub mod delivery;
pub mod paths;
pub mod radio;
pub mod reference;
pub mod scene;
pub mod schedule;
pub mod tally;

// Shared with the benchmarks.
pub mod privilege;

// The commands.
pub mod cli;
pub mod place;

mod babel;
mod daemons;
mod interrupt;
mod mesh;
mod outcome;
mod plan;
mod queue;
mod report;
mod run;
mod traffic;
mod variant;
mod video;
