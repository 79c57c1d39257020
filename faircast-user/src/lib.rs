//! Fair streaming over Wi-Fi meshes.

#[doc(hidden)]
pub mod tool;
pub mod transport;
