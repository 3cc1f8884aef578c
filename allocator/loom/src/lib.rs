//! Runs the allocator's own lock, supply and parcel sources under `loom`, which tries every interleaving
//! and every value that the memory model lets a load see. Only `sync` is replaced.

#![cfg(test)]

#[allow(dead_code, reason = "the tags are for the bitmasks")]
#[path = "../../src/store/entry.rs"]
mod entry;
#[allow(dead_code, reason = "the models need only a part")]
#[path = "../../src/os/lock.rs"]
mod lock;
#[path = "../../src/store/parcel.rs"]
mod parcel;
#[allow(dead_code, reason = "the refill helpers are for one thread")]
#[path = "../../src/thread/supply.rs"]
mod supply;

mod models;
mod sync;
mod os {
    pub(crate) use crate::sync;
}
mod store {
    pub(crate) use crate::entry;
}
