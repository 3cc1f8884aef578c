//! A dump in memory.

mod glibc;
mod mask;
mod metadata;
mod process;
mod python;
mod row;
mod types;

pub use glibc::{ChunkSizes, Glibc, GlibcArena, Unread};
pub use mask::{Mask, page_runs};
pub use metadata::{Hole, Metadata, Module, Sample, Thread};
pub use process::{Accounting, Cgroup, Descendants, Family, Mapped, Part, Proportional, SHARED_WINDOW};
pub use python::{PYTHON_ARENA, PYTHON_HEAP, Python};
pub(crate) use row::ADDRESS_LIMIT;
pub use row::{Column, Contradiction, Packing, Row};
pub use types::{Holding, Naming, PAGES_IN_WINDOW, Type};

/// A heap at one moment. Its rows are in address order, do not overlap, and each passes [`Row::check`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Dump {
    metadata: Metadata,
    rows: Vec<Row>,
}

/// Why some rows do not make a dump.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BadRow {
    /// The row's position among the rows as they were given.
    pub index: usize,
    /// What is wrong with it.
    pub contradiction: Contradiction,
}

impl Dump {
    /// Checks the rows and sorts them by address.
    pub fn new(metadata: Metadata, mut rows: Vec<Row>) -> Result<Self, BadRow> {
        check_rows(&rows, metadata.page_size)?;
        rows.sort_unstable_by_key(|row| row.address);
        Ok(Self { metadata, rows })
    }

    /// What the `#` lines say.
    pub fn metadata(&self) -> &Metadata {
        &self.metadata
    }

    /// The rows, in address order.
    pub fn rows(&self) -> &[Row] {
        &self.rows
    }

    /// Whether every row says which of its pages are resident. A row that does not counts as all resident.
    pub fn has_residency(&self) -> bool {
        self.rows.iter().all(|row| row.resident_mask.is_some())
    }

    /// The index of the row that holds an address.
    pub fn row_at(&self, address: u64) -> Option<usize> {
        let index = self.rows.partition_point(|row| row.end() <= address);
        self.rows.get(index).filter(|row| row.address <= address).map(|_| index)
    }
}

/// Checks each row by itself, then that none overlaps another.
pub(crate) fn check_rows(rows: &[Row], page_size: u64) -> Result<(), BadRow> {
    for (index, row) in rows.iter().enumerate() {
        row.check(page_size).map_err(|contradiction| BadRow { index, contradiction })?;
    }
    let mut order: Vec<(u64, usize)> = rows.iter().map(|row| row.address).zip(0..).collect();
    order.sort_unstable();
    for pair in order.windows(2) {
        let (before, (address, index)) = (&rows[pair[0].1], pair[1]);
        let (start, end) = (before.address, before.end());
        if end > address {
            let problem =
                format!("{address:#x} lies inside the row from {start:#x} to {end:#x}; rows cannot overlap");
            return Err(BadRow { index, contradiction: Contradiction { column: Column::Cb, problem } });
        }
    }
    Ok(())
}
