//! The operations on the whole heap: allocate, free, resize, give memory back, and `fork`.

pub mod fork;
pub mod heap;
pub mod reclaim;
pub mod resize;
