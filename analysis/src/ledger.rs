//! Every resident anonymous byte of a process, counted once.

use dfwmalloc_protocol::dump::{Metadata, Part};
use serde::Serialize;

use crate::Usage;
use crate::remedies::Threshold;

/// Waste below either figure is healthy.
const UNHEALTHY: Threshold = Threshold { bytes: 4 << 20, percent: 10 };
/// The allocator's own memory, or rounding, is a fault from these figures on.
pub(crate) const DOMINANT: Threshold = Threshold { bytes: 4 << 20, percent: 25 };

/// Where resident memory went, in bytes.
///
/// When the dump has the kernel's figure, `total() == rss_anon + excess`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Ledger {
    /// In slots that the program holds.
    pub used: u64,
    /// Free, but on a page with something used.
    pub free_pinned: u64,
    /// On pages that a trim would return.
    pub free_releasable: u64,
    /// Headers, padding and the allocator's tables.
    pub management: u64,
    /// The rest of the kernel's figure: thread stacks and other mappings. It is 0 when the dump has no such figure.
    pub outside_heap: u64,
    /// Not a part: how far the heap's resident bytes exceed the kernel's figure. That happens when the dump
    /// has no residency, or the heap changed while it was taken.
    #[serde(skip)]
    pub excess: u64,
}

impl Ledger {
    pub(crate) fn new(heap: &Usage, metadata: &Metadata) -> Self {
        let inside = heap.resident() + metadata.overhead;
        // A core has no total, but its parts can be measured.
        let measured: u64 = Part::ANONYMOUS.iter().filter_map(|part| metadata.process.parts.get(part)).sum();
        let kernel = metadata.rss_anon.unwrap_or(inside + measured);
        Self {
            used: heap.used,
            free_pinned: heap.free_pinned,
            free_releasable: heap.free_releasable,
            management: heap.management + metadata.overhead,
            outside_heap: kernel.saturating_sub(inside),
            excess: inside.saturating_sub(kernel),
        }
    }

    /// The five parts by their names in the report.
    pub fn parts(&self) -> [(&'static str, u64); 5] {
        [
            ("used", self.used),
            ("free_pinned", self.free_pinned),
            ("free_releasable", self.free_releasable),
            ("management", self.management),
            ("outside_heap", self.outside_heap),
        ]
    }

    /// The sum of the five parts.
    pub fn total(&self) -> u64 {
        self.parts().iter().map(|(_, bytes)| bytes).sum()
    }

    /// Whether the waste is too small, in amount or as a share of the whole, to act on.
    pub fn is_healthy(&self) -> bool {
        self.waste() < UNHEALTHY.of(self.total())
    }

    /// Whether the allocator's own memory is so large a part as to be a fault.
    pub(crate) fn has_overhead(&self) -> bool {
        self.management >= DOMINANT.of(self.total())
    }

    /// Resident bytes that are free.
    pub fn waste(&self) -> u64 {
        self.free_pinned + self.free_releasable
    }
}
