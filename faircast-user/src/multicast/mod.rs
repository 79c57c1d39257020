//! Who wants which group, and who relays it. `docs/reference/multicast.md` is the manual.

pub mod membership;

pub use membership::{Link, Listeners, Membership};
