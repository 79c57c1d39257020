//! Streams from real encoders, through the kernel's programs, to a real decoder.

mod blind;
mod calls;
mod frames;
mod record;
mod resent;
mod router;
mod rtp;
mod stream;
mod ts;
mod viewer;
mod views;
