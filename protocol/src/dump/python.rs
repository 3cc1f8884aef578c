//! Python's own heap in a dump: its pools are rows, and a few `#` lines say what was read.

use super::{Packing, Row};
use crate::writer::{Block, Writer};

/// The `heap` of a row that is one of Python's pools.
pub const PYTHON_HEAP: u32 = 100;
/// The `arena` of the main interpreter's pools. Subinterpreters with pools of their own follow.
pub const PYTHON_ARENA: u32 = 10_000;
/// Every pool ends at a multiple of this.
const POOL_ALIGNMENT: u64 = 4096;

/// The Python that a process runs.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Python {
    /// Such as `CPython 3.12.1` or `PyPy`.
    pub name: String,
    /// Why its heap was not read.
    pub unread: Option<String>,
    /// Whether each block has the marks of `PYTHONMALLOC=debug` around it.
    pub has_debug_hooks: bool,
    /// Bytes in pools that have no row, because they were in swap, damaged, or never at rest.
    pub skipped: u64,
}

impl Python {
    /// Ends the name of a type whose blocks are dead objects that CPython keeps for the next ones of that type.
    pub const ON_FREE_LIST: &str = " on free list";

    /// Writes its `#` lines, and the rows of its pools.
    pub fn write(&self, rows: &[Row], writer: &mut Writer) {
        writer.note("python").text(self.name.as_bytes());
        if let Some(why) = &self.unread {
            writer.note("python_unread").text(why.as_bytes());
        }
        if self.has_debug_hooks {
            writer.note("python_hooks").text(b"debug");
        }
        if self.skipped > 0 {
            writer.note("python_skipped").number(self.skipped);
        }
        for row in rows {
            let block = Block {
                arena: row.arena.into(),
                heap: row.heap.into(),
                address: row.address,
                size: row.slot_address(row.total) - row.address,
                slot_size: row.slot_size,
                total: row.total,
                high_water: row.used + row.freed,
                packing: row.packing as u8,
            };
            let resident = row.resident_mask.iter().flat_map(|mask| mask.words().iter().rev());
            writer.row(&block, row.used_mask.words(), resident.copied());
        }
    }
}

impl Row {
    /// Whether it is one of Python's pools, in use or not.
    pub fn is_python(&self) -> bool {
        self.heap == PYTHON_HEAP && self.arena >= PYTHON_ARENA
    }

    /// In a dump's text a row ends with its last slot, but a pool goes on for less than another slot. This gives it
    /// that end back, as padding.
    pub(crate) fn with_end_of_pool(mut self) -> Self {
        if self.is_python() && self.packing == Packing::List {
            let rest = self.address.wrapping_add(self.size).wrapping_neg() % POOL_ALIGNMENT;
            self.size = self.size.saturating_add(if rest < self.slot_size { rest } else { 0 });
        }
        self
    }
}
