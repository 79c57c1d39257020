//! Byte-exact fixtures: each row hands one frame to a program, through `BPF_PROG_TEST_RUN`.

mod batman;
mod fast_path;
mod fragments;
mod harmless;
mod marking;
mod multicast;
mod probes;
mod responsive;
mod row;
mod stamps;
mod table;
mod thinning;
mod video;
mod wrapped;
