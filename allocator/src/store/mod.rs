//! Where allocations live: arenas with their control blocks and regular heaps, and the huge allocations.

pub mod allowance;
pub mod arena;
pub mod blocks;
mod density;
pub mod entry;
pub mod excess;
pub mod huge;
pub mod parcel;
pub mod regular;
