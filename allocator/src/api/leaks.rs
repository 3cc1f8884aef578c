//! What the debug heap knows of live allocations. Without the `debug` feature, each call returns nothing.

use crate::features::entry;

/// A live allocation.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Leak {
    /// Where it starts.
    pub address: usize,
    /// The size that was asked for.
    pub size: usize,
    /// The kernel's id of the thread that allocated it.
    pub thread: u32,
    /// When that was, in microseconds since the program started.
    pub microseconds: u64,
    /// Return addresses, innermost first. Empty unless backtraces were on at the time.
    pub stack: &'static [usize],
}

/// Exact totals, by the sizes that the program asked for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Accounts {
    /// Bytes in live allocations.
    pub bytes: usize,
    /// How many of those there are.
    pub count: usize,
    /// The most that `bytes` has been.
    pub peak_bytes: usize,
}

/// The debug heap's totals.
pub fn accounts() -> Option<Accounts> {
    entry::accounts()
}

/// Visits the allocations that are live now, oldest first, and returns their number. `visit` may allocate and free.
pub fn for_each_leak(mut visit: impl FnMut(&Leak)) -> Option<usize> {
    entry::for_each_leak(&mut visit)
}

/// Writes the live allocations to the log, grouped by stack, and returns their number.
pub fn log_leaks() -> Option<usize> {
    entry::log_leaks()
}

/// Records the stacks of allocations and frees from now on, and returns whether this build can.
pub fn enable_backtrace() -> bool {
    entry::enable_backtrace()
}
