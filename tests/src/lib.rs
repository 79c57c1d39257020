//! Support for the tests and the lab.

pub mod netns;
pub mod process;
