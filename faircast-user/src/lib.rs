//! Fair streaming over Wi-Fi meshes.
//!
//! [`transport`] is the API. The hidden modules are the programs, and promise nothing.

#[cfg(feature = "router")]
#[doc(hidden)]
pub mod agent;
#[cfg(feature = "router")]
#[doc(hidden)]
pub mod config;
#[cfg(feature = "router")]
#[doc(hidden)]
pub mod control;
#[cfg(feature = "router")]
#[doc(hidden)]
pub mod ctl;
mod logging;
#[cfg(feature = "router")]
#[doc(hidden)]
pub mod multicast;
#[cfg(feature = "router")]
#[doc(hidden)]
pub mod plane;
#[cfg(feature = "router")]
#[doc(hidden)]
pub mod snapshot;
mod spool;
#[doc(hidden)]
pub mod tool;

#[doc(inline)]
pub use faircast_transport as transport;
