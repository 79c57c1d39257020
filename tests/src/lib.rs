//! Support for the tests and the lab.

pub mod binaries;
pub mod netns;
pub mod process;
