//! The RTP gateway between real senders and real players, across a `tbf`.

mod cell;
mod fitting;
mod members;
mod video;
