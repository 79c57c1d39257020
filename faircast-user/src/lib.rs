//! Fair streaming over Wi-Fi meshes.

#[cfg(feature = "agent")]
#[doc(hidden)]
pub mod agent;
#[cfg(feature = "agent")]
#[doc(hidden)]
pub mod ctl;
#[doc(hidden)]
pub mod gateway;
#[cfg(feature = "mesh")]
#[doc(hidden)]
pub mod mesh;
#[cfg(feature = "mesh")]
#[doc(hidden)]
pub mod multicast;
#[cfg(feature = "agent")]
#[doc(hidden)]
pub mod plane;
#[doc(hidden)]
pub mod sim;
#[doc(hidden)]
pub mod text;
#[doc(hidden)]
pub mod tool;
pub mod transport;
