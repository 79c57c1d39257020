//! What serves the operator across the mesh. It runs beside a [`crate::Router`], over its mail.

mod budget;
mod inheritance;
mod selector;
mod survey;
#[cfg(test)]
mod tests;

pub use self::budget::Budget;
pub use self::inheritance::{Class, Inheritance, MAX_NAME, MAX_PREFERENCES, Origin, Preference};
pub use self::selector::Selector;
pub use self::survey::{MAX_REPLY, PATIENCE, Source, Surveys};
