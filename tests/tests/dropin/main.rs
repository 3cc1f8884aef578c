//! The libraries as replacements for glibc's allocator. The C and C++ side is in `programs/dropin/`.
//!
//! A case also runs on glibc, which proves the case. `TEST_VARIANTS=glibc,crypto` narrows a run.

#[macro_use]
mod cases;

mod address_space;
mod api;
mod crypto;
mod fork;
mod giving_back;
mod loader;
mod misuse;
mod model;
mod operators;
mod options;
mod platform;
mod soak;
mod symbols;
mod threads;
