//! What `faircast sim` and the lab's model share. It is internal, and promises nothing.

mod agenda;
pub mod tcp;

pub use agenda::Agenda;
