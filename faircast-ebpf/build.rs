//! Has every function inlined, closures and those of `core` too. Few JITs take a program that makes
//! both tail calls and calls of its own functions, and those of 32-bit routers take no such calls.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-link-arg-bins=--llvm-args=--inline-threshold=1000000");
    // Otherwise LLVM expands only `memcpy`, and calls `memset` and `memmove`.
    println!("cargo::rustc-link-arg-bins=--disable-expand-memcpy-in-order");
}
