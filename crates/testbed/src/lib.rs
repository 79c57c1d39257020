//! The lab's scenes on real kernels: a network namespace and a real daemon for each node, joined by
//! a simulated radio. It is apart from `faircast-lab` so that virtual time builds without the daemon.

pub mod cli;
pub mod privilege;

mod babel;
mod daemons;
mod interrupt;
mod mesh;
mod outcome;
mod plan;
mod programs;
mod queue;
mod radio;
mod report;
mod run;
mod traffic;
mod variant;
mod video;
