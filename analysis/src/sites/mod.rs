//! Which call sites hold memory, which pin free memory, and what would cure that.
//!
//! The masks say exactly how much each used slot pins: a page's pinned free bytes are divided among its used
//! slots by their bytes on it. The samples say which site some of those slots came from. Pages are sorted
//! into strata, by size class and by how empty they are, and each stratum's total is divided among the sites
//! as it is in its sample. So a dense site is never blamed for sparse pages that the sample missed, and the
//! shares and the rest add up to the ledger.

mod estimator;
mod frames;
mod functions;
mod growth;
mod holes;
mod pages;
mod plan;
mod survey;
mod wrappers;

use std::cmp::Reverse;

use crate::Analysis;
pub use frames::{Frames, frames_at, frames_of, module_at, split_frame};
pub use functions::Function;
pub use growth::{FunctionGrowth, Growth, SiteGrowth, SitesGrowth};
pub use plan::{Plan, PlannedSite, Pool};
use survey::Survey;
pub use wrappers::{past_wrappers, plain_name};

/// The call sites of a dump.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sites {
    /// The order of `ranked`, of `functions`, and of the sites of each function.
    pub ranking: Ranking,
    /// The sites with a live sample.
    pub ranked: Vec<Site>,
    /// The same, gathered by the function that allocates.
    pub functions: Vec<Function>,
    /// The ledger's `free_pinned` that no site accounts for.
    pub unattributed: u64,
    /// Live bytes that no site accounts for.
    pub unattributed_live: u64,
    /// Whether the dump says who held the free slots. If not, each `pinned_alone` is only an upper bound.
    pub knows_holes: bool,
    /// Bytes in used slots beyond what the program asked for. Slots that no sample speaks for add only
    /// to the margin.
    pub rounding: Estimate,
    /// Samples that lie in a used slot.
    pub samples: u64,
}

/// The figure by which sites are listed, the largest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ranking {
    /// The free bytes that they pin.
    Pinned,
    /// The bytes that they hold.
    Live,
}

impl Ranking {
    /// The word for its bytes.
    pub fn name(self) -> &'static str {
        match self {
            Self::Pinned => "pinned",
            Self::Live => "live",
        }
    }

    /// That figure of a site.
    pub fn of(self, site: &Site) -> Estimate {
        match self {
            Self::Pinned => site.pinned,
            Self::Live => site.live,
        }
    }

    fn key(self, site: &Site) -> Reverse<[u64; 3]> {
        Reverse([self.of(site).bytes, site.pinned.bytes, site.live.bytes])
    }
}

/// One call stack, or several taken together, and what their allocations do to the heap.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Site {
    /// Its key in the metadata's `sites`. For several, that of the first.
    pub id: u64,
    /// Free resident bytes that its allocations pin.
    pub pinned: Estimate,
    /// What moving this site alone saves: the part of `pinned` that other sites' dead blocks left, on pages
    /// where no other site's slot starts, less the holes that its own dead blocks would leave at the new place.
    pub pinned_alone: Estimate,
    /// What would free the pages that it pins.
    pub cure: Option<Cure>,
    /// The other site whose dead blocks left most of the holes around it.
    pub among: Option<u64>,
    /// Bytes in its used slots.
    pub live: Estimate,
    /// Its sampled allocations.
    pub samples: u64,
    /// The pages on which those start.
    pub pages: u64,
    /// The median age of its samples.
    pub median_age_ms: u64,
}

/// What would free most of the memory that a site pins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cure {
    /// It lies among other sites' dead blocks: allocate it somewhere else.
    Move,
    /// The same, but other survivors pin the same pages, and must move too.
    MoveWithNeighbours,
    /// Its own dead blocks leave the holes, wherever it is put: compact it, or free in order of allocation.
    Compact,
}

impl Cure {
    /// Its name in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Move => "move",
            Self::MoveWithNeighbours => "move_with_neighbours",
            Self::Compact => "compact",
        }
    }
}

/// Bytes scaled up from a sample.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Estimate {
    /// The figure.
    pub bytes: u64,
    /// Two standard errors.
    pub margin: u64,
}

impl Sites {
    /// The bytes of the ranking's figure that no site accounts for.
    pub fn unranked(&self) -> u64 {
        match self.ranking {
            Ranking::Pinned => self.unattributed,
            Ranking::Live => self.unattributed_live,
        }
    }
}

impl Analysis<'_> {
    /// Ranks the call sites, if the dump was taken with sampling on: by what they pin or, where little is
    /// pinned, by what they hold.
    pub fn sites(&self) -> Option<Sites> {
        self.sites_by(None)
    }

    /// The same, in the given order if there is one.
    pub fn sites_by(&self, ranking: Option<Ranking>) -> Option<Sites> {
        let survey = Survey::new(self)?;
        let pins_little = self.ledger.free_pinned < (self.ledger.used + self.ledger.free_pinned) / 10;
        let ranking = ranking.unwrap_or(if pins_little { Ranking::Live } else { Ranking::Pinned });
        let mut ranked: Vec<_> =
            survey.call_stacks.iter().filter_map(|call_stack| survey.site(&[call_stack])).collect();
        ranked.sort_by_key(|site| ranking.key(site));
        let sum = |ranking: Ranking| ranked.iter().map(|site| ranking.of(site).bytes).sum();
        Some(Sites {
            ranking,
            functions: functions::gather(&survey, &ranked, ranking),
            unattributed: self.ledger.free_pinned.saturating_sub(sum(Ranking::Pinned)),
            unattributed_live: self.heap.live.saturating_sub(sum(Ranking::Live)),
            ranked,
            knows_holes: survey.holes.are_known(),
            rounding: survey.rounding(),
            samples: survey.located.len() as u64,
        })
    }

    /// [`Sites::rounding`] alone, which needs no ranking.
    pub(crate) fn rounding(&self) -> u64 {
        Survey::new(self).map_or(0, |survey| survey.rounding().bytes)
    }

    /// The size of what a ranking divides among the sites.
    pub fn ranked_bytes(&self, ranking: Ranking) -> u64 {
        match ranking {
            Ranking::Pinned => self.ledger.free_pinned,
            Ranking::Live => self.heap.live,
        }
    }
}
