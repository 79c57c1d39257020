//! Fair streaming over Wi-Fi meshes.

#[cfg(feature = "router")]
#[doc(hidden)]
pub mod agent;
#[cfg(feature = "router")]
#[doc(hidden)]
pub mod ctl;
#[cfg(feature = "mesh")]
#[doc(hidden)]
pub mod multicast;
#[cfg(feature = "router")]
#[doc(hidden)]
pub mod plane;
#[doc(hidden)]
pub mod tool;

#[cfg(feature = "mesh")]
#[doc(hidden)]
pub use faircast_mesh as mesh;
#[doc(inline)]
pub use faircast_transport as transport;
#[doc(hidden)]
pub use {faircast_base::text, faircast_gateway as gateway, faircast_sim as sim};
