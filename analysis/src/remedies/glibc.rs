//! The remedies for glibc's heap. They are alternatives, so their prices overlap.

use dfwmalloc_protocol::dump::{Glibc, GlibcArena};

use super::{Accuracy, Action, Remedy};
use crate::{Analysis, Class, Usage};

/// With so few arenas, a limit of two would change little.
const FEW_ARENAS: usize = 4;
/// What DFWMalloc keeps for itself: a fixed part, one for each thread, and one byte in so many of the heap.
const OUR_FIXED_BYTES: u64 = 1 << 20;
const OUR_BYTES_PER_THREAD: u64 = 32 << 10;
const OUR_SHARE: u64 = 64;

/// What a remedy for glibc's heap does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GlibcAction {
    /// Call `malloc_trim(0)`.
    MallocTrim,
    /// Restart with `MALLOC_ARENA_MAX` set to this.
    LimitArenas(u64),
    /// Restart with the thresholds for mapping and for trimming fixed where they start.
    FixThresholds,
    /// Restart with no tcache.
    DisableTcache,
    /// Restart on DFWMalloc.
    UseDfwmalloc,
}

impl GlibcAction {
    /// Its name in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::MallocTrim => "malloc_trim",
            Self::LimitArenas(_) => "malloc_arena_max",
            Self::FixThresholds => "malloc_thresholds",
            Self::DisableTcache => "malloc_tcache",
            Self::UseDfwmalloc => "restart_on_dfwmalloc",
        }
    }
}

pub(super) fn remedies(analysis: &Analysis<'_>) -> Vec<Remedy> {
    let Some(glibc) = analysis.dump.metadata().glibc.as_ref().filter(|_| !analysis.is_healthy()) else {
        return Vec::new();
    };
    // What the reader could not tell apart may be free as well.
    let is_doubtful = glibc.unread.unknown + glibc.unread.missing > analysis.ledger.free_releasable / 20;
    let counted = analysis.accuracy(if is_doubtful { Accuracy::Estimate } else { Accuracy::Exact });
    let sum = |figure: fn(&GlibcArena) -> u64| glibc.arenas.values().map(figure).sum();
    let due_to_thresholds = sum(|it| it.due_to_thresholds);
    let remedies = [
        Some((GlibcAction::MallocTrim, analysis.ledger.free_releasable, counted)),
        Some((
            GlibcAction::FixThresholds,
            arenas(analysis).waste().min(due_to_thresholds),
            Accuracy::Estimate,
        )),
        limit_arenas(analysis, glibc),
        Some((
            GlibcAction::DisableTcache,
            arenas(analysis).waste().min(sum(|it| it.tcache)),
            Accuracy::Bound,
        )),
        use_dfwmalloc(analysis, glibc),
    ];
    let remedy = |(action, bytes, accuracy)| Remedy { action: Action::Glibc(action), bytes, accuracy };
    remedies.into_iter().flatten().map(remedy).collect()
}

type Price = (GlibcAction, u64, Accuracy);

fn arenas(analysis: &Analysis<'_>) -> Usage {
    analysis.arenas.iter().filter(|arena| !arena.is_python).map(|arena| arena.usage).sum()
}

/// Threads that share an arena reuse each other's free chunks, but only if they need them at different times, which
/// no dump shows. At best, the waste of all arenas but one goes. Each thread keeps its tcache.
fn limit_arenas(analysis: &Analysis<'_>, glibc: &Glibc) -> Option<Price> {
    let limit = if glibc.arenas.len() > FEW_ARENAS { 2 } else { 1 };
    let wastes =
        || analysis.arenas.iter().filter_map(|it| Some(it.usage.waste().saturating_sub(it.glibc?.tcache)));
    let bytes = wastes().sum::<u64>() - wastes().max()?;
    Some((GlibcAction::LimitArenas(limit), bytes, Accuracy::Bound))
}

/// DFWMalloc returns every page that holds nothing. It also keeps each size apart, which frees pinned pages too, but
/// only if their holes were left by other sizes. No dump shows that either.
fn use_dfwmalloc(analysis: &Analysis<'_>, glibc: &Glibc) -> Option<Price> {
    let free_pages = analysis.classes.iter().find(|class| class.class == Class::FreePages)?.usage.waste();
    let heap = arenas(analysis);
    let threads: u64 = glibc.arenas.values().map(|arena| arena.threads).sum();
    let ours = threads
        .saturating_mul(OUR_BYTES_PER_THREAD)
        .saturating_add(OUR_FIXED_BYTES + heap.resident() / OUR_SHARE);
    let expected = free_pages.saturating_sub(ours);
    glibc.is_shared.then(|| match expected >= analysis.least_worthwhile() {
        true => (GlibcAction::UseDfwmalloc, expected, Accuracy::Estimate),
        false => (GlibcAction::UseDfwmalloc, heap.waste(), Accuracy::Bound),
    })
}
