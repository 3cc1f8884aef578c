//! Whether a heap is healthy, and what would shrink it by how much.

mod glibc;
mod packing;
mod python;
mod trim;

use std::cmp::Reverse;

pub use glibc::GlibcAction;

use crate::sharing::{Reach, scaled};
use crate::{Analysis, Class, Ledger};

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
    /// The same where `trim` cannot reach the process: have a thread of the allocator return them unasked.
    Background,
    /// Unlock the pages that are not pinned, so that a trim can return them.
    Unlock,
    /// Move the live data of one size class together, within each arena.
    Repack(Class),
    /// The same for all the classes that are not worth it one by one.
    RepackRest,
    /// Instead of repacking, restart with a plan that keeps the worst call sites apart.
    FollowPlan,
    /// Allocate from one thread, so that there is one cache, one set of tables, and one part-filled page for each class.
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
            Self::Background => "background",
            Self::Unlock => "unlock",
            Self::Repack(_) => "repack",
            Self::RepackRest => "repack_rest",
            Self::FollowPlan => "follow_plan",
            Self::MergeArenas => "merge_arenas",
            Self::PythonOnMalloc => "python_on_malloc",
            Self::RepackPython => "repack_python",
            Self::Glibc(action) => action.name(),
        }
    }

    /// Whether it moves the program's data together.
    pub fn is_repack(&self) -> bool {
        matches!(self, Self::Repack(_) | Self::RepackRest)
    }

    /// Whether it returns the releasable pages, and nothing else.
    pub fn is_trim(&self) -> bool {
        matches!(self, Self::Trim | Self::Background | Self::Glibc(GlibcAction::MallocTrim))
    }

    /// The bytes that its saving comes from, if that needs their pages to be private and unlocked.
    fn basis(&self, reach: &Reach) -> Option<u64> {
        Some(match *self {
            Self::Unlock => return None,
            _ if self.is_trim() => reach.releasable,
            Self::Repack(own) => reach.pinned(|class| class == own),
            Self::PythonOnMalloc | Self::RepackPython => reach.pinned(Class::is_python),
            Self::Glibc(_) => reach.releasable + reach.pinned(|class| !class.is_python()),
            _ => reach.pinned(|class| !class.is_python()),
        })
    }

    /// The size class that it concerns, if it is one alone.
    pub fn slot_size(&self) -> Option<u64> {
        if let Self::Repack(class) = self { class.slot_size() } else { None }
    }
}

/// How a price was found. A sum of prices has the last of their labels.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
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
        self.ledger.is_healthy()
    }

    /// The remedies that are worth the trouble, the best first. Pages that are shared or locked add nothing.
    pub fn remedies(&self) -> Vec<Remedy> {
        ranked(self.remedies_within(&Reach::private(self)), &self.ledger)
    }

    /// The same, with a plan in front of the repacks if it does at least half as much: it needs no change to the
    /// program. Its bytes are among theirs.
    pub fn remedies_with_plan(&self) -> Vec<Remedy> {
        let mut remedies = self.remedies();
        let Some(first) = remedies.iter().position(|it| it.action.is_repack()) else { return remedies };
        let repacked: u64 = remedies.iter().filter(|it| it.action.is_repack()).map(|it| it.bytes).sum();
        let bytes = self.plan().map_or(0, |plan| plan.saving());
        if bytes >= repacked / 2 {
            remedies
                .insert(first, Remedy { action: Action::FollowPlan, bytes, accuracy: Accuracy::Estimate });
        }
        remedies
    }

    /// Every remedy, priced by the part of the heap that it can reach.
    pub(crate) fn remedies_within(&self, reach: &Reach) -> Vec<Remedy> {
        let all = Reach::of(self, std::iter::once(0..u64::MAX));
        let reduce = |remedy: Remedy| match remedy.action.basis(reach).zip(remedy.action.basis(&all)) {
            Some((part, whole)) if part < whole => {
                Remedy { bytes: scaled(remedy.bytes, part, whole), ..remedy }
            }
            _ => remedy,
        };
        PRICERS.iter().flat_map(|price| price(self)).map(reduce).collect()
    }

    fn least_worthwhile(&self) -> u64 {
        WORTHWHILE.of(self.ledger.total())
    }

    /// The label of a price that was counted from the rows, and is `best` if they are all known.
    fn accuracy(&self, best: Accuracy) -> Accuracy {
        match best {
            _ if !self.balance.is_complete || self.dump.metadata().residency_is_estimated => {
                Accuracy::Estimate
            }
            Accuracy::Exact if !self.dump.has_residency() => Accuracy::Bound,
            _ => best,
        }
    }
}

/// Those that are worth the trouble, by price. On glibc they are alternatives, so a sure price goes before a bound,
/// and a trim, which needs no restart, before one that is only a little better.
pub(crate) fn ranked(mut remedies: Vec<Remedy>, ledger: &Ledger) -> Vec<Remedy> {
    let is_called_for =
        |action| !ledger.is_healthy() || action == Action::MergeArenas && ledger.has_overhead();
    remedies.retain(|remedy| is_called_for(remedy.action) && remedy.bytes >= WORTHWHILE.of(ledger.total()));
    remedies.sort_by_key(|Remedy { action, bytes, accuracy }| match action {
        Action::Glibc(GlibcAction::MallocTrim) => (false, Reverse(bytes + bytes / 4)),
        Action::Glibc(_) => (*accuracy == Accuracy::Bound, Reverse(*bytes)),
        _ => (false, Reverse(*bytes)),
    });
    remedies
}
