//! What is built on the heap, and that the heap can do without.

#[cfg(feature = "fragtool")]
#[allow(dead_code, reason = "sampling and the debug heap each use a part")]
pub mod backtrace;
#[cfg(feature = "debug")]
pub mod debug;
pub mod defragment;
#[cfg_attr(not(feature = "fragtool"), path = "detour/absent.rs")]
pub mod detour;
pub mod inline;
#[cfg(feature = "fragtool")]
pub mod inspect;
pub mod leaks;
#[cfg(not(feature = "debug"))]
pub mod plain;
#[cfg_attr(not(feature = "fragtool"), path = "plan/absent.rs")]
mod plan;
pub mod private;
mod published;
pub mod scan;
#[cfg_attr(not(feature = "fragtool"), path = "sites/absent.rs")]
pub mod sites;
mod startup;

// What each entry point calls first.
#[cfg(feature = "debug")]
pub use debug as entry;
#[cfg(not(feature = "debug"))]
pub use plain as entry;
