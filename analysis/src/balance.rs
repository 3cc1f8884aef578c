//! All that the kernel counts for a process: the ledger, its last part broken down, and what lies beyond it.

use dfwmalloc_protocol::dump::{Metadata, Part};

use crate::Ledger;

/// The memory of a process or of a tree, in bytes. `None` is a figure that the dump does not have.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Balance {
    /// Resident anonymous memory.
    pub ledger: Ledger,
    /// Whether the ledger's `outside_heap` is a figure, and not 0 for want of one.
    pub knows_outside_heap: bool,
    /// Whether the dump has every row of the heap. If not, `outside_heap` includes the missing ones.
    pub is_complete: bool,
    /// Whether `malloc`'s heap was read at all.
    pub is_heap_read: bool,
    /// By [`Part`], in its order.
    pub(crate) parts: [Option<u64>; 6],
    /// Not resident: the kernel's tables for the process.
    pub page_tables: Option<u64>,
    /// Not resident: anonymous memory in swap.
    pub swap: Option<u64>,
    /// Not counted as resident: pages from the reserved pool of huge pages.
    pub hugetlb: u64,
    /// Resident, but given up with `MADV_FREE`: in the heap's used bytes, and outside the heap.
    pub lazy_free: [u64; 2],
}

impl Balance {
    pub(crate) fn new(ledger: Ledger, metadata: &Metadata) -> Self {
        let process = &metadata.process;
        let has_breakdown = process.parts.contains_key(&Part::Mappings);
        let lazy_in_heap = process.lazy_free_in_heap.min(process.lazy_free);
        let mut balance = Self {
            ledger,
            knows_outside_heap: (metadata.rss_anon.is_some() || has_breakdown) && ledger.excess == 0,
            is_complete: !metadata.partial && metadata.skipped == 0 && metadata.heap_unread.is_none(),
            is_heap_read: metadata.heap_unread.is_none(),
            parts: [None; 6],
            page_tables: process.page_tables,
            swap: metadata.swap,
            hugetlb: process.hugetlb,
            lazy_free: [
                lazy_in_heap.min(ledger.used),
                (process.lazy_free - lazy_in_heap).min(ledger.outside_heap),
            ],
        };
        Part::BEYOND.iter().for_each(|part| balance.parts[*part as usize] = process.parts.get(part).copied());
        if has_breakdown {
            balance.divide_outside(|part| process.parts.get(&part).copied().unwrap_or(0));
        }
        balance
    }

    /// The parts were measured a moment after the total. `Mappings` takes the rest, so that they add up.
    pub(crate) fn divide_outside(&mut self, measured: impl Fn(Part) -> u64) {
        let mut rest = self.ledger.outside_heap;
        for part in Part::ANONYMOUS {
            let bytes = if part == Part::Mappings { rest } else { rest.min(measured(part)) };
            self.parts[part as usize] = Some(bytes);
            rest -= bytes;
        }
    }

    /// The resident bytes of one part.
    pub fn part(&self, part: Part) -> Option<u64> {
        self.parts[part as usize]
    }

    /// The parts that are known, of some.
    pub fn known(&self, parts: impl IntoIterator<Item = Part>) -> impl Iterator<Item = (Part, u64)> {
        parts.into_iter().filter_map(|part| Some((part, self.part(part)?)))
    }

    /// All resident bytes. With shared memory and file pages known, this is the figure in `top`.
    pub fn resident(&self) -> u64 {
        self.ledger.total() + self.known(Part::BEYOND).map(|(_, bytes)| bytes).sum::<u64>()
    }

    /// The kernel's `VmRSS`, if the dump has all its parts.
    pub fn rss(&self) -> Option<u64> {
        self.part(Part::FilePages).map(|_| self.resident() - self.ledger.excess)
    }

    /// Bytes that only the program can free, and of which no row says whether it needs them.
    pub fn unexplained(&self) -> u64 {
        self.ledger.outside_heap + self.part(Part::SharedMemory).unwrap_or(0)
    }
}
