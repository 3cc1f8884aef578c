//! The one seam through which a layer reaches a higher one. Every other import points down, and a test holds to that.

/// `front` lets sampling and plans divert allocations from the fast path.
pub use crate::features::detour;
/// `front` tells sampling of each `realloc`.
pub use crate::features::sites;
/// `os` asserts that whoever takes a lock has passed the gate that `fork` closes.
pub use crate::thread::gate::may_be_inside as may_be_inside_gate;
/// `os` keeps the thread-local word that points to a thread's cache, and at first to this stand-in.
pub use crate::thread::{Cache, UNATTACHED};
