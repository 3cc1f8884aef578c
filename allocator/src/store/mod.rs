//! Where allocations live: arenas with their control blocks and regular heaps, and the huge allocations.

pub mod arena;
pub mod blocks;
pub mod entry;
pub mod huge;
pub mod parcel;
pub mod regular;
