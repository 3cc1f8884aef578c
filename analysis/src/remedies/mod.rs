//! Whether a heap is healthy, and what would shrink it by how much.

mod glibc;
mod packing;
mod python;
mod trim;

use std::cmp::Reverse;

pub use glibc::GlibcAction;

use crate::{Analysis, Class};

/// Waste below either figure is healthy.
const UNHEALTHY: Threshold = Threshold { bytes: 4 << 20, percent: 10 };
/// A remedy below either figure is not worth the trouble.
const WORTHWHILE: Threshold = Threshold { bytes: 1 << 20, percent: 5 };
/// Each prices the remedies of one kind, whatever they are worth.
const PRICERS: &[fn(&Analysis<'_>) -> Vec<Remedy>] = &[
    // No byte may be counted by two of them.
    trim::remedies,
    packing::remedies,
    python::remedies,
    glibc::remedies,
];

/// An amount and a share, both of which must be reached.
#[derive(Clone, Copy)]
pub(crate) struct Threshold {
    pub(crate) bytes: u64,
    pub(crate) percent: u64,
}

impl Threshold {
    /// The fewest bytes that matter beside `whole`.
    pub(crate) fn of(self, whole: u64) -> u64 {
        self.bytes.max((whole * self.percent).div_ceil(100))
    }
}

/// Something to do, and what it would return.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Remedy {
    /// What to do.
    pub action: Action,
    /// Resident bytes that it would return. No byte is counted in two remedies, unless they are alternatives.
    pub bytes: u64,
    /// How far to trust `bytes`.
    pub accuracy: Accuracy,
}

/// What a remedy does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Return the pages that are not pinned.
    Trim,
    /// Move the live data of one size class together, within each arena.
    Repack(Class),
    /// The same for all the classes that are not worth it one by one.
    RepackRest,
    /// Use one arena, so that there is one set of tables, and one part-filled page for each class.
    MergeArenas,
    /// Have Python take its small objects from DFWMalloc, which returns single pages.
    PythonOnMalloc,
    /// Instead, move the objects in Python's pools together.
    RepackPython,
    /// One that applies to glibc's heap alone.
    Glibc(GlibcAction),
}

impl Action {
    /// Its name in JSON.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Trim => "trim",
            Self::Repack(_) => "repack",
            Self::RepackRest => "repack_rest",
            Self::MergeArenas => "merge_arenas",
            Self::PythonOnMalloc => "python_on_malloc",
            Self::RepackPython => "repack_python",
            Self::Glibc(action) => action.name(),
        }
    }

    /// The size class that it concerns, if it is one alone.
    pub fn slot_size(&self) -> Option<u64> {
        if let Self::Repack(class) = self { class.slot_size() } else { None }
    }
}

/// How a price was found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Accuracy {
    /// Counted page by page.
    Exact,
    /// No more than this.
    Bound,
    /// From a model.
    Estimate,
}

impl Accuracy {
    /// Its name in the report.
    pub fn name(self) -> &'static str {
        match self {
            Self::Exact => "exact",
            Self::Bound => "bound",
            Self::Estimate => "estimate",
        }
    }
}

impl Analysis<'_> {
    /// Whether the waste is too small, in amount or as a share of resident memory, to act on.
    pub fn is_healthy(&self) -> bool {
        self.ledger.waste() < UNHEALTHY.of(self.ledger.total())
    }

    /// The remedies that are worth the trouble, the largest first.
    pub fn remedies(&self) -> Vec<Remedy> {
        let mut remedies: Vec<_> = PRICERS.iter().flat_map(|price| price(self)).collect();
        remedies.retain(|remedy| remedy.bytes >= self.least_worthwhile());
        remedies.sort_by_key(|remedy| Reverse(remedy.bytes));
        remedies
    }

    fn least_worthwhile(&self) -> u64 {
        WORTHWHILE.of(self.ledger.total())
    }

    /// The label of a price that was counted from the rows, and is `best` if they are all known.
    fn accuracy(&self, best: Accuracy) -> Accuracy {
        match best {
            _ if !self.is_complete() || self.dump.metadata().residency_is_estimated => Accuracy::Estimate,
            Accuracy::Exact if !self.dump.has_residency() => Accuracy::Bound,
            _ => best,
        }
    }
}
