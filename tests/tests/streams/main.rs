//! `faircast send` and `recv` between namespaces.

mod addresses;
mod hosted;
