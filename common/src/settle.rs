//! Keeps the verifier's work in proportion to a program's length.
//!
//! The verifier walks every path, and merges two only where they agree on all that is held in
//! registers and on the stack. It does not follow what a map holds. So each step leaves its result
//! in a map value, and [`settle`] makes the compiler forget it. The step's many paths are then one
//! again at the next.

/// Has all that the compiler knows of `state` stored, and read anew when it is next needed.
#[inline(always)]
pub fn settle<T>(state: &mut T) {
    core::hint::black_box(core::ptr::from_mut(state));
}
