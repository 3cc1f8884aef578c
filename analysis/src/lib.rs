//! Says where the resident memory in a dump went. No I/O.
//!
//! Every figure is a sum of [`Usage`]s, which sort the bytes of rows by one rule: a page is *pinned* when it
//! holds part of a used slot, or the management bytes of a block with a used slot. Any other page can go
//! back to the kernel. Time is linear in the length of the dump, whatever sizes it claims.

#![forbid(unsafe_code)]

mod balance;
mod caveats;
mod diagnosis;
mod difference;
mod glibc;
mod groups;
mod history;
mod ledger;
pub mod parallel;
mod python;
mod remedies;
mod sharing;
mod sites;
mod tree;
mod types;
mod usage;

use dfwmalloc_protocol::dump::Dump;

pub use balance::Balance;
pub use diagnosis::{Cause, Diagnosis, label, place};
pub use difference::{Change, Difference, Elsewhere, Verdict, growth};
pub use groups::{Arena, Class, ClassSummary, FULLNESS_BINS};
pub use history::{History, Moment};
pub use ledger::Ledger;
pub use remedies::{Accuracy, Action, GlibcAction, Remedy};
pub use sharing::Sharing;
pub use sites::{
    Cure, Estimate, Frames, Function, FunctionGrowth, Growth, Plan, PlannedSite, Pool, Ranking, Site,
    SiteGrowth, Sites, SitesGrowth, frames_at, frames_of, module_at, past_wrappers, plain_name, split_frame,
};
pub use tree::Tree;
pub use types::{TypeChange, TypeName, Types, total_holding};
pub use usage::{RowView, Usage};

/// The figures of one dump.
pub struct Analysis<'a> {
    /// The dump itself.
    pub dump: &'a Dump,
    /// Every resident anonymous byte of the process.
    pub ledger: Ledger,
    /// The ledger, and all else that the kernel counts.
    pub balance: Balance,
    /// The heap's shared and locked pages.
    pub sharing: Sharing,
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
        let ledger = Ledger::new(&heap, dump.metadata());
        let analysis = Self {
            dump,
            ledger,
            balance: Balance::new(ledger, dump.metadata()),
            sharing: Sharing::default(),
            heap,
            classes: groups::classes(&rows, dump.metadata()),
            arenas: groups::arenas(&rows, dump.metadata()),
            largest_free_gap: groups::largest_free_gap(dump.rows()),
            rows,
        };
        Self { sharing: Sharing::new(&analysis), ..analysis }
    }
}
