//! What a function of its own returns when it has nothing to say.
//!
//! The verifier refuses a function that ends with a stack address in the result register. LLVM
//! leaves whatever it likes there if a result is `()`, a constant, or unused. This one is none of
//! them, so loading never hangs on the luck of register allocation.

use core::hint::black_box;

pub struct Done(u32);

#[inline(always)]
pub fn done() -> Done {
    Done(black_box(0))
}

impl Drop for Done {
    #[inline(always)]
    fn drop(&mut self) {
        black_box(self.0);
    }
}
