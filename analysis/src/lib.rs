//! Says where the resident memory in a dump went. No I/O.
//!
//! Every figure is a sum of [`Usage`]s, which sort the bytes of rows by one rule: a page is *pinned* when it
//! holds part of a used slot, or the management bytes of a block with a used slot. Any other page can go
//! back to the kernel. Time is linear in the length of the dump, whatever sizes it claims.

#![forbid(unsafe_code)]

mod caveats;
mod difference;
mod glibc;
mod groups;
mod history;
mod ledger;
mod python;
mod remedies;
mod sites;
mod types;
mod usage;

use dfwmalloc_protocol::dump::Dump;

pub use difference::{Change, Difference, Verdict, growth};
pub use groups::{Arena, Class, ClassSummary, FULLNESS_BINS};
pub use history::{History, Moment};
pub use ledger::Ledger;
pub use remedies::{Accuracy, Action, GlibcAction, Remedy};
pub use sites::{
    Cure, Estimate, Frames, Function, FunctionGrowth, Growth, Plan, PlannedSite, Pool, Ranking, Site,
    SiteGrowth, Sites, SitesGrowth, frames_at, frames_of, module_at, past_wrappers, plain_name, split_frame,
};
pub use types::{TypeChange, TypeName, Types, total_holding};
pub use usage::{RowView, Usage};

/// The figures of one dump.
pub struct Analysis<'a> {
    /// The dump itself.
    pub dump: &'a Dump,
    /// Every resident anonymous byte of the process.
    pub ledger: Ledger,
    /// The sum of all rows.
    pub heap: Usage,
    /// All rows by size class, the most waste first.
    pub classes: Vec<ClassSummary>,
    /// All rows by arena, the most waste first.
    pub arenas: Vec<Arena<'a>>,
    /// The longest stretch of free `R` rows in one heap, in bytes.
    pub largest_free_gap: u64,
    /// One for each row of the dump, in the same order.
    pub rows: Vec<RowView<'a>>,
}

impl<'a> Analysis<'a> {
    /// Analyses a dump.
    pub fn new(dump: &'a Dump) -> Self {
        let rows = usage::views(dump);
        let heap = rows.iter().map(|view| view.usage).sum();
        Self {
            dump,
            ledger: Ledger::new(&heap, dump.metadata()),
            heap,
            classes: groups::classes(&rows, dump.metadata()),
            arenas: groups::arenas(&rows, dump.metadata()),
            largest_free_gap: groups::largest_free_gap(dump.rows()),
            rows,
        }
    }
}
