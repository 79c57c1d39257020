//! Multicast through the real daemon, between network namespaces.

mod copies;
mod lan;
mod mesh;
mod on_demand;
mod relay;
mod traffic;
mod video;
