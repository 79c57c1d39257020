//! The packages for OpenWrt, LuCI and Gluon, as their users meet them.

mod gluon;
mod luci;
mod router;
mod service;
mod streams;
mod ubus;
