//! Runs the allocator's own lock, stack and parcel sources under `loom`, which tries every interleaving
//! and every value that the memory model lets a load see. Only `sync` is replaced.

#![cfg(test)]

#[path = "../../src/os/lock.rs"]
mod lock;
#[path = "../../src/thread/parcel.rs"]
mod parcel;
#[allow(dead_code, reason = "the refill helpers are for one thread")]
#[path = "../../src/thread/stack.rs"]
mod stack;

mod models;
mod sync;
mod base {
    pub(crate) use crate::sync;
}
