//! Where allocations live: arenas with their control blocks and regular heaps, and the huge allocations.

pub mod arena;
pub mod blocks;
pub mod huge;
pub mod regular;
