//! What the debug heap knows of live allocations. Without the `debug` feature, each call returns nothing.

use crate::features::entry;
pub use crate::features::leaks::{Accounts, Leak};

/// The debug heap's totals.
pub fn accounts() -> Option<Accounts> {
    entry::accounts()
}

/// Visits the allocations that are live now, oldest first, and returns their number. `visit` may allocate and free.
pub fn for_each_leak(mut visit: impl FnMut(&Leak)) -> Option<usize> {
    entry::for_each_leak(&mut visit)
}

/// Writes the live allocations to the log, grouped by call stack, and returns their number.
pub fn log_leaks() -> Option<usize> {
    entry::log_leaks()
}

/// Records the call stacks of allocations and frees from now on, and returns whether this build can.
pub fn enable_backtrace() -> bool {
    entry::enable_backtrace()
}
