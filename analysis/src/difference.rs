//! What changed between dumps of one process, and what that points to.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use dfwmalloc_protocol::dump::{Metadata, Part};

use crate::remedies::Threshold;
use crate::{Analysis, Balance, Class, Usage};

/// Growth below either figure is noise. The share is of the earlier heap's resident bytes.
const GROWTH: Threshold = Threshold { bytes: 1 << 20, percent: 2 };
/// File pages come and go as code is run, and cost nothing that matters, so they must grow by more.
const FILE_GROWTH: Threshold = Threshold { bytes: 16 << 20, percent: 10 };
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
    /// Pages that were shared with another process have been copied.
    CopyOnWrite,
    /// Memory that is not the heap's grew.
    OutsideTheHeap,
    /// Memory grew that may be the heap's, which was not read.
    UnreadMemoryGrew,
    /// The allocator's own tables grew, by more than the heap explains.
    Overhead,
    /// Nothing grew by enough to matter.
    Steady,
}

impl Verdict {
    /// The verdict in words.
    pub fn name(self) -> &'static str {
        match self {
            Self::LiveDataGrew => "live data grew",
            Self::Fragmentation => "fragmentation",
            Self::FreeMemoryKept => "free memory kept",
            Self::CopyOnWrite => "copy on write",
            Self::OutsideTheHeap => "outside the heap",
            Self::UnreadMemoryGrew => "unread memory grew",
            Self::Overhead => "allocator overhead",
            Self::Steady => "steady",
        }
    }

    /// The name, with what a reader should suspect.
    pub fn headline(self) -> String {
        let aside = if self == Self::LiveDataGrew { " (a possible leak)" } else { "" };
        format!("{}{aside}", self.name())
    }

    /// Whether its figure is one of the heap's rows, and so has size classes.
    pub fn is_of_rows(self) -> bool {
        matches!(self, Self::LiveDataGrew | Self::Fragmentation | Self::FreeMemoryKept)
    }

    /// The figure of the rows whose growth is the evidence. For any other verdict, that is all their resident bytes.
    pub fn figure(self, usage: &Usage) -> u64 {
        match self {
            Self::LiveDataGrew => usage.live,
            Self::Fragmentation => usage.free_pinned,
            Self::FreeMemoryKept => usage.free_releasable,
            _ => usage.resident(),
        }
    }
}

/// A place beside the heap's rows where memory can grow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Elsewhere {
    /// One part of the breakdown.
    Part(Part),
    /// `outside_heap`, in dumps with no breakdown.
    Anonymous,
    /// The mappings, where a heap that was not read is among them.
    Unread,
    /// The kernel's tables for the process.
    PageTables,
}

impl Elsewhere {
    /// Its name in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Part(part) => part.name(),
            Self::Anonymous => "outside_heap",
            Self::Unread => Part::Mappings.name(),
            Self::PageTables => "page_tables",
        }
    }

    /// Its name in a sentence.
    pub fn place(self) -> &'static str {
        match self {
            Self::Part(part) => crate::place(part),
            Self::Anonymous => "thread stacks or other mappings",
            Self::Unread => "malloc's heap or other mappings",
            Self::PageTables => "page tables",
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
    /// The change in each place beside the heap, the most growth first.
    pub elsewhere: Vec<(Elsewhere, i64)>,
    rises: [(Verdict, u64); 7],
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
        let elsewhere = elsewhere(&before.balance, &after.balance);
        let rises = rises(&heap, dumps, &elsewhere);
        Self {
            heap,
            classes: changes(dumps.map(|dump| dump.classes.iter().map(|class| (class.class, class.usage)))),
            arenas: changes(dumps.map(|dump| dump.arenas.iter().map(|arena| (arena.id, arena.usage)))),
            threshold,
            findings: findings(&rises, threshold, before.ledger.total()),
            elsewhere,
            rises,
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

    /// How far the figure behind a verdict rose.
    pub fn rise(&self, verdict: Verdict) -> u64 {
        self.rises.iter().find(|(other, _)| *other == verdict).map_or(0, |(_, bytes)| *bytes)
    }

    /// Where memory outside the heap grew most, if that is a finding.
    pub fn part(&self) -> Option<Elsewhere> {
        let places = self.elsewhere.iter().map(|(place, _)| *place).find(|place| *place != Elsewhere::Unread);
        places.filter(|_| self.findings.contains(&Verdict::OutsideTheHeap))
    }

    /// The verdict's headline, with the part if that is where to look.
    pub fn headline(&self) -> String {
        match (self.verdict(), self.part()) {
            (verdict @ Verdict::OutsideTheHeap, Some(part)) => {
                format!("{} ({})", verdict.name(), part.place())
            }
            (verdict, _) => verdict.headline(),
        }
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

/// How far each verdict's figure rose.
fn rises(
    heap: &Change,
    [before, after]: [&Analysis<'_>; 2],
    elsewhere: &[(Elsewhere, i64)],
) -> [(Verdict, u64); 7] {
    let rise = |figure: &dyn Fn(&Analysis<'_>) -> u64| figure(after).saturating_sub(figure(before));
    let lazy = rise(&|it| it.balance.lazy_free.iter().sum());
    let live = rise(&|it| it.heap.live.saturating_sub(it.balance.lazy_free[0]));
    // A growing heap brings some management with it.
    let overhead = rise(&|it| it.ledger.management);
    let overhead = if overhead > heap.after.size.saturating_sub(heap.before.size) / 4 { overhead } else { 0 };
    let is_unread = |place: Elsewhere| place == Elsewhere::Unread;
    let sum = |unread: bool| {
        let places = elsewhere.iter().filter(|(place, _)| is_unread(*place) == unread);
        let least_of_files = FILE_GROWTH.of(before.balance.resident()) as i64;
        let counts = |(place, bytes): &&(Elsewhere, i64)| {
            *place != Elsewhere::Part(Part::FilePages) || *bytes >= least_of_files
        };
        places.filter(counts).map(|(_, bytes)| *bytes).sum::<i64>().max(0).unsigned_abs()
    };
    [
        (Verdict::LiveDataGrew, live),
        (Verdict::Fragmentation, rise(&|it| it.heap.free_pinned)),
        (Verdict::FreeMemoryKept, rise(&|it| it.heap.free_releasable) + lazy),
        (Verdict::CopyOnWrite, copied(before, after)),
        (Verdict::OutsideTheHeap, sum(false)),
        (Verdict::UnreadMemoryGrew, sum(true)),
        (Verdict::Overhead, overhead),
    ]
}

fn findings(rises: &[(Verdict, u64); 7], threshold: u64, resident: u64) -> Vec<Verdict> {
    let [_, (_, pinned), (_, releasable), ..] = *rises;
    // Scattered survivors leave both kinds of free page, and only the releasable kind goes away by itself.
    // So the pinned kind speaks for both, unless it is under a tenth of them.
    let weight = |&(verdict, bytes): &(Verdict, u64)| match verdict {
        Verdict::Fragmentation if pinned * 10 >= pinned + releasable => pinned + releasable,
        _ => bytes,
    };
    let least = |verdict: Verdict| if verdict.is_of_rows() { threshold } else { GROWTH.of(resident) };
    let mut findings = Vec::from_iter(rises.iter().filter(|(verdict, bytes)| *bytes >= least(*verdict)));
    findings.sort_by_key(|finding| Reverse(weight(finding)));
    findings.into_iter().map(|(verdict, _)| *verdict).collect()
}

/// Bytes in use that were shared and now are private. Pages also become private when their other sharers exit, and
/// free ones when those trim; neither takes any memory.
fn copied(before: &Analysis<'_>, after: &Analysis<'_>) -> u64 {
    let [earlier, later] = [before, after].map(|it| it.dump.metadata());
    let relatives = |it: &Metadata| it.process.family.map_or(1, |family| family.count);
    if earlier.pid != later.pid || relatives(later) < relatives(earlier) {
        return 0;
    }
    let shared =
        |it: &Analysis<'_>| it.sharing.shared_bytes.saturating_sub(it.sharing.shared.free_releasable);
    let private =
        |it: &Analysis<'_>| (it.ledger.total() - it.ledger.free_releasable).saturating_sub(shared(it));
    shared(before).saturating_sub(shared(after)).min(private(after).saturating_sub(private(before)))
}

/// The change in each place beside the heap that both dumps know, the most growth first.
fn elsewhere(before: &Balance, after: &Balance) -> Vec<(Elsewhere, i64)> {
    let is_comparable =
        [before, after].iter().all(|it| it.knows_outside_heap && it.is_complete == it.is_heap_read)
            && before.is_heap_read == after.is_heap_read;
    let change = |figure: &dyn Fn(&Balance) -> Option<u64>| Some(growth(figure(before)?, figure(after)?));
    let of_part = |part| Some((Elsewhere::Part(part), change(&|it| it.part(part))?));
    let mut changes =
        Vec::from_iter(Part::ANONYMOUS.into_iter().filter(|_| is_comparable).filter_map(of_part));
    if changes.is_empty() && is_comparable {
        changes.push((Elsewhere::Anonymous, growth(before.ledger.outside_heap, after.ledger.outside_heap)));
    }
    if let Some((place, bytes)) = changes.last_mut() {
        // Pages that the program has given up are no growth, nor are those that came back from swap.
        let swapped_in = change(&|it| it.swap).map_or(0, |swap| (-swap).clamp(0, (*bytes).max(0)));
        *bytes -= growth(before.lazy_free[1], after.lazy_free[1]) + swapped_in;
        if !after.is_heap_read {
            *place = Elsewhere::Unread;
        }
    }
    changes.extend(Part::BEYOND.into_iter().filter_map(of_part));
    changes.extend(change(&|it| it.page_tables).map(|bytes| (Elsewhere::PageTables, bytes)));
    changes.sort_by_key(|(_, bytes)| Reverse(*bytes));
    changes
}
