//! Fair streaming over Wi-Fi meshes.

#[cfg(feature = "agent")]
#[doc(hidden)]
pub mod multicast;
#[doc(hidden)]
pub mod tool;
pub mod transport;
