//! Fair streaming over Wi-Fi meshes.
