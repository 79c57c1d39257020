//! Support for the tests, the lab and the benchmarks.

pub mod binaries;
pub mod browser;
pub mod capture;
pub mod cell;
pub mod daemon;
pub mod line;
pub mod netns;
pub mod packet;
pub mod process;
pub mod rig;
pub mod scratch;
pub mod traffic;
pub mod verifier;
pub mod video;
