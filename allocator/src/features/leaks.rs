//! What the debug heap tells of live allocations.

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
