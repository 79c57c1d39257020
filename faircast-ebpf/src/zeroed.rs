//! Zeroes a word at a time. For an array or a struct LLVM calls `memset`, which in eBPF is a loop
//! over bytes, and costs more than a route lookup.

use core::mem::MaybeUninit;

/// `T` is plain integers, aligned to 4.
#[inline(always)]
pub fn zeroed<T>(place: &mut MaybeUninit<T>) -> &mut T {
    const { assert!(align_of::<T>() >= 4) };
    let words = place.as_mut_ptr().cast::<u32>();
    // SAFETY: the writes fill the place exactly, and any bytes are valid for integers.
    unsafe {
        for word in 0..size_of::<T>() / 4 {
            words.add(word).write_volatile(0);
        }
        place.assume_init_mut()
    }
}
