//! What changed between dumps of one process, and what that points to.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::remedies::Threshold;
use crate::{Analysis, Class, Usage};

/// Growth below either figure is noise. The share is of the earlier heap's resident bytes.
const GROWTH: Threshold = Threshold { bytes: 1 << 20, percent: 2 };
/// Live data that rises at this many steps out of as many is a trend, from a far smaller amount on.
const TREND_STEPS: usize = 3;
const TREND_BYTES: u64 = 64 << 10;

/// Some bytes of the heap at two moments.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Change {
    /// In the earlier dump.
    pub before: Usage,
    /// In the later dump.
    pub after: Usage,
}

impl Change {
    /// How much one figure grew, as in `change.of(Usage::waste)`.
    pub fn of(&self, figure: impl Fn(&Usage) -> u64) -> i64 {
        growth(figure(&self.before), figure(&self.after))
    }

    /// Whichever of live and free bytes grew more, then whichever moved more: the order in which to list.
    fn rank(&self) -> Reverse<(i64, i64)> {
        let (live, waste) = (self.of(|usage| usage.live), self.of(Usage::waste));
        Reverse((live.max(waste).max(0), live.abs().max(waste.abs())))
    }
}

/// `after - before`. The limits on a dump keep every figure far inside `i64`.
pub fn growth(before: u64, after: u64) -> i64 {
    after as i64 - before as i64
}

/// What a difference points to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// The program holds more: a possible leak.
    LiveDataGrew,
    /// More free memory shares pages with live data.
    Fragmentation,
    /// More free pages wait to be returned.
    FreeMemoryKept,
    /// Nothing in the heap grew by enough to matter.
    Steady,
}

impl Verdict {
    /// The verdict in words.
    pub fn name(self) -> &'static str {
        match self {
            Self::LiveDataGrew => "live data grew",
            Self::Fragmentation => "fragmentation",
            Self::FreeMemoryKept => "free memory kept",
            Self::Steady => "steady",
        }
    }

    /// The name, with what a reader should suspect.
    pub fn headline(self) -> String {
        let aside = if self == Self::LiveDataGrew { " (a possible leak)" } else { "" };
        format!("{}{aside}", self.name())
    }

    /// The figure whose growth is the evidence. For a steady heap, that is all its resident bytes.
    pub fn figure(self, usage: &Usage) -> u64 {
        match self {
            Self::LiveDataGrew => usage.live,
            Self::Fragmentation => usage.free_pinned,
            Self::FreeMemoryKept => usage.free_releasable,
            Self::Steady => usage.resident(),
        }
    }
}

/// The change from one dump to a later one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Difference {
    /// All rows.
    pub heap: Change,
    /// The classes that changed, the most growth first.
    pub classes: Vec<(Class, Change)>,
    /// The arenas that changed, the most growth first.
    pub arenas: Vec<(u32, Change)>,
    /// Growth of fewer bytes than this is taken for noise.
    pub threshold: u64,
    /// Every fault that the figures show, the main one first. Empty for a steady heap.
    pub findings: Vec<Verdict>,
}

impl Difference {
    /// Compares two dumps.
    pub fn between(before: &Analysis<'_>, after: &Analysis<'_>) -> Self {
        let heap = Change { before: before.heap, after: after.heap };
        let threshold = GROWTH.of(heap.before.resident());
        let dumps = [before, after];
        Self {
            heap,
            classes: changes(dumps.map(|dump| dump.classes.iter().map(|class| (class.class, class.usage)))),
            arenas: changes(dumps.map(|dump| dump.arenas.iter().map(|arena| (arena.id, arena.usage)))),
            threshold,
            findings: findings(&heap, threshold),
        }
    }

    /// Also weighs the live bytes of every dump in a series, first and last included. That shows a leak too
    /// slow to reach the threshold.
    pub fn with_series(mut self, live: &[u64]) -> Self {
        let is_trend = live.len() > TREND_STEPS
            && live.is_sorted_by(|earlier, later| earlier < later)
            && live[live.len() - 1] - live[0] >= TREND_BYTES;
        if is_trend && !self.findings.contains(&Verdict::LiveDataGrew) {
            self.findings.push(Verdict::LiveDataGrew);
        }
        self
    }

    /// The main finding.
    pub fn verdict(&self) -> Verdict {
        self.findings.first().copied().unwrap_or(Verdict::Steady)
    }
}

fn changes<K: Ord>([before, after]: [impl Iterator<Item = (K, Usage)>; 2]) -> Vec<(K, Change)> {
    let mut changes: BTreeMap<K, Change> = BTreeMap::new();
    before.for_each(|(key, usage)| changes.entry(key).or_default().before = usage);
    after.for_each(|(key, usage)| changes.entry(key).or_default().after = usage);
    let mut changes: Vec<_> =
        changes.into_iter().filter(|(_, change)| change.before != change.after).collect();
    changes.sort_by_key(|(_, change)| change.rank());
    changes
}

fn findings(heap: &Change, threshold: u64) -> Vec<Verdict> {
    let grown = |verdict: Verdict| verdict.figure(&heap.after).saturating_sub(verdict.figure(&heap.before));
    let (pinned, releasable) = (grown(Verdict::Fragmentation), grown(Verdict::FreeMemoryKept));
    // Scattered survivors leave both kinds of free page, and only the releasable kind goes away by itself.
    // So the pinned kind speaks for both, unless it is under a tenth of them.
    let weight = |verdict| match verdict {
        Verdict::Fragmentation if pinned * 10 >= pinned + releasable => pinned + releasable,
        _ => grown(verdict),
    };
    let mut findings = vec![Verdict::LiveDataGrew, Verdict::Fragmentation, Verdict::FreeMemoryKept];
    findings.retain(|&verdict| grown(verdict) >= threshold);
    findings.sort_by_key(|&verdict| Reverse(weight(verdict)));
    findings
}
