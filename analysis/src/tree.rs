//! Several processes as one, with each page that they share counted once.
//!
//! `fork` keeps addresses, so the processes that have a shared page at one address are taken to have the same page.
//! Where that is not so, as with a sharer outside the tree, each process's `Pss_Anon` corrects the sum. The correction
//! goes first to the pages that two branches of the tree have without their parent, for those may be two pages.

use std::collections::HashMap;
use std::ops::Range;

use dfwmalloc_protocol::dump::{Mapped, Part};

use crate::parallel::map_all;
use crate::remedies::{self, Accuracy, Action, Remedy};
use crate::sharing::{Reach, combine, parts_in, scaled};
use crate::{Analysis, Balance, Ledger, Usage};

/// A correction of more than this many percent makes a price an estimate.
const NOTABLE_CORRECTION: u64 = 5;
const WINDOW: u64 = 512;

/// The figures of some processes together.
pub struct Tree {
    /// The sum of the members' shares.
    pub balance: Balance,
    /// Each process's share, in the order given. A page that several map is divided among them.
    pub shares: Vec<Balance>,
    /// The largest mappings, the same ones added up.
    pub mappings: Vec<Mapped>,
    /// Each with the index of the process that it would shrink most.
    pub remedies: Vec<(Remedy, usize)>,
    /// The part of a trim's price that lies in shared huge pages, which the kernel splits only when memory is short.
    pub trim_in_huge_pages: u64,
    /// Anonymous bytes that several processes map, counted once.
    pub shared_bytes: u64,
}

/// What the processes say of the shared page at one address.
#[derive(Clone, Copy, Default)]
struct Page {
    sharers: u16,
    /// Those whose parent is a sharer too.
    heirs: u16,
    /// Those that a trim would make let go of it, by whether `trim` can reach them.
    releasers: [u16; 2],
}

#[derive(Default)]
struct Pages(HashMap<u64, Box<[Page; WINDOW as usize]>>);

/// One process's share of what it shares.
#[derive(Default)]
struct Share {
    bytes: u64,
    heap: Usage,
    free: Reach,
    /// Of the pages that all their sharers would let go of.
    trimmed: u64,
    is_corrected: bool,
}

impl Tree {
    /// Adds up the dumps of different processes, taken at about one time. `parents` has the index of each one's parent.
    pub fn new(members: &[Analysis<'_>], parents: &[Option<usize>]) -> Self {
        let mut pages = Pages::default();
        for (member, parent) in members.iter().zip(parents) {
            pages.count(member, parent.and_then(|parent| members.get(parent)));
        }
        let of_shared = map_all(members, |member| pages.share_of(member));
        let shares =
            Vec::from_iter(members.iter().zip(&of_shared).map(|(member, it)| balance_of(member, it)));
        let balance = sum(&shares);
        let in_huge_pages = members.iter().map(|member| member.sharing.releasable_in_huge_pages).max();
        let trim_in_huge_pages = in_huge_pages.unwrap_or(0).min(of_shared.iter().map(|it| it.trimmed).sum());
        let mut remedies = tree_remedies(members, &of_shared, &balance);
        for (trim, _) in remedies.iter_mut().filter(|(remedy, _)| remedy.action.is_trim()) {
            if trim_in_huge_pages > trim.bytes / 20 {
                trim.accuracy = Accuracy::Bound;
            }
        }
        Self {
            mappings: mappings(members, &shares),
            remedies,
            trim_in_huge_pages,
            shared_bytes: of_shared.iter().map(|share| share.bytes).sum(),
            balance,
            shares,
        }
    }
}

/// The shared runs of a process in page numbers, cut at the borders of windows.
fn runs(member: &Analysis<'_>) -> impl Iterator<Item = Range<u64>> {
    let metadata = member.dump.metadata();
    metadata.process.shared_runs(metadata.page_size).flat_map(|run| {
        let (start, end) = (run.start / metadata.page_size, run.end / metadata.page_size);
        (start / WINDOW..end.div_ceil(WINDOW))
            .map(move |it| start.max(it * WINDOW)..end.min((it + 1) * WINDOW))
    })
}

fn side(member: &Analysis<'_>) -> usize {
    usize::from(member.trim_action() == Action::Trim)
}

impl Pages {
    fn count(&mut self, member: &Analysis<'_>, parent: Option<&Analysis<'_>>) {
        let inherited = Vec::from_iter(parent.into_iter().flat_map(runs));
        let (metadata, side) = (member.dump.metadata(), side(member));
        for run in runs(member) {
            let window = self
                .0
                .entry(run.start / WINDOW)
                .or_insert_with(|| Box::new([Page::default(); WINDOW as usize]));
            let addresses = run.start * metadata.page_size..run.end * metadata.page_size;
            let may_release = member.rows_in(&addresses).iter().any(|view| view.usage.free_releasable > 0);
            for number in parts_in(&inherited, &run).flatten() {
                let heirs = &mut window[(number % WINDOW) as usize].heirs;
                *heirs = heirs.saturating_add(1);
            }
            for number in run {
                let page = &mut window[(number % WINDOW) as usize];
                let addresses = number * metadata.page_size..(number + 1) * metadata.page_size;
                let releases = may_release
                    && member.usage_in(&addresses).free_releasable > 0
                    && parts_in(&metadata.process.locked, &addresses).next().is_none();
                page.sharers = page.sharers.saturating_add(1);
                page.releasers[side] = page.releasers[side].saturating_add(releases.into());
            }
        }
    }

    fn share_of(&self, member: &Analysis<'_>) -> Share {
        let (metadata, side) = (member.dump.metadata(), side(member));
        // Summed for each number of sharers, and divided last, so that rounding loses nothing.
        let mut sums: HashMap<(u16, bool), Share> = HashMap::new();
        for run in runs(member) {
            let pages = &self.0[&(run.start / WINDOW)][(run.start % WINDOW) as usize..];
            let mut start = run.start * metadata.page_size;
            for alike in pages[..(run.end - run.start) as usize]
                .chunk_by(|a, b| (a.sharers, a.heirs) == (b.sharers, b.heirs))
            {
                let (sharers, bytes) = (alike[0].sharers, alike.len() as u64 * metadata.page_size);
                // With no other sharer in the tree, there is one outside it, which keeps the page.
                let trimmed = alike.iter().filter(|page| sharers > 1 && page.releasers[side] == sharers);
                let sum = sums.entry((sharers.max(2), sharers - alike[0].heirs > 1)).or_default();
                sum.bytes += bytes;
                sum.heap += member.usage_in(&(start..start + bytes));
                sum.free.add_range(member, &(start..start + bytes));
                sum.trimmed += trimmed.count() as u64 * metadata.page_size;
                start += bytes;
            }
        }
        let (mut sure, mut doubtful, mut most_of_doubtful) = (Share::default(), Share::default(), 0);
        for ((sharers, has_branches), sum) in sums {
            if has_branches { &mut doubtful } else { &mut sure }.add(&sum.scaled(1, sharers.into()));
            most_of_doubtful += if has_branches { sum.bytes / 2 } else { 0 };
        }
        let counted = sure.bytes + doubtful.bytes;
        let kernel = shared_in_pss(member).unwrap_or(counted);
        let of_doubtful = kernel.saturating_sub(sure.bytes).min(most_of_doubtful).max(doubtful.bytes);
        sure.add(&doubtful.scaled(of_doubtful, doubtful.bytes));
        let is_corrected = kernel.abs_diff(counted) * 100 > counted * NOTABLE_CORRECTION;
        Share { is_corrected, ..sure.scaled(kernel, sure.bytes) }
    }
}

impl Share {
    fn scaled(&self, part: u64, whole: u64) -> Self {
        let mut free = Reach::default();
        free.add(&self.free, part, whole);
        Self {
            free,
            bytes: scaled(self.bytes, part, whole),
            heap: combine(&self.heap, &self.heap, |bytes, _| scaled(bytes, part, whole)),
            trimmed: scaled(self.trimmed, part, whole),
            is_corrected: self.is_corrected,
        }
    }

    fn add(&mut self, other: &Self) {
        self.bytes += other.bytes;
        self.heap += other.heap;
        self.free.add(&other.free, 1, 1);
        self.trimmed += other.trimmed;
    }
}

/// What the shared pages add to the process's `Pss_Anon`.
fn shared_in_pss(member: &Analysis<'_>) -> Option<u64> {
    let (kernel, shared) = (member.dump.metadata().process.proportional?, member.sharing.shared_bytes);
    let private = (member.ledger.total() - member.ledger.excess).saturating_sub(shared);
    Some(kernel.anonymous.saturating_sub(private).min(shared / 2))
}

fn balance_of(member: &Analysis<'_>, share: &Share) -> Balance {
    let (sharing, ledger, own) = (&member.sharing, &member.ledger, &member.balance);
    let unshared = combine(&sharing.private, &sharing.locked, u64::saturating_add);
    let heap = combine(&unshared, &share.heap, u64::saturating_add);
    // The allocator's tables and all else that has no row.
    let overhead = ledger.management - member.heap.management;
    let rest = overhead + ledger.outside_heap;
    let others_have = sharing.shared_bytes.saturating_sub(sharing.shared.resident());
    let our_rest = rest.saturating_sub(others_have) + share.bytes.saturating_sub(share.heap.resident());
    let ours = |bytes| scaled(bytes, our_rest.min(rest), rest);
    let mut balance = Balance {
        ledger: Ledger {
            used: heap.used,
            free_pinned: heap.free_pinned,
            free_releasable: heap.free_releasable,
            management: heap.management + ours(overhead),
            outside_heap: ours(ledger.outside_heap),
            excess: 0,
        },
        knows_outside_heap: true,
        lazy_free: [own.lazy_free[0].min(heap.used), ours(own.lazy_free[1])],
        ..*own
    };
    balance.divide_outside(|part| ours(own.part(part).unwrap_or(0)));
    if let Some(kernel) = member.dump.metadata().process.proportional {
        balance.parts[Part::SharedMemory as usize] = Some(kernel.shared_memory);
        balance.parts[Part::FilePages as usize] = Some(kernel.file_pages);
    }
    balance
}

fn sum(shares: &[Balance]) -> Balance {
    let total = |figure: &dyn Fn(&Balance) -> u64| shares.iter().map(figure).fold(0, u64::saturating_add);
    let ledger = Ledger {
        used: total(&|it| it.ledger.used),
        free_pinned: total(&|it| it.ledger.free_pinned),
        free_releasable: total(&|it| it.ledger.free_releasable),
        management: total(&|it| it.ledger.management),
        outside_heap: total(&|it| it.ledger.outside_heap),
        excess: 0,
    };
    // A shell or a small helper whose heap cannot be read changes no judgement.
    let is_minor = |figure: &dyn Fn(&Balance) -> u64| total(figure) <= ledger.total() / 20;
    Balance {
        ledger,
        knows_outside_heap: true,
        is_complete: is_minor(&|it| if it.is_complete { 0 } else { it.ledger.outside_heap }),
        is_heap_read: is_minor(&|it| if it.is_heap_read { 0 } else { it.ledger.outside_heap }),
        parts: std::array::from_fn(|part| Some(total(&|it| it.parts[part].unwrap_or(0)))),
        page_tables: Some(total(&|it| it.page_tables.unwrap_or(0))),
        swap: Some(total(&|it| it.swap.unwrap_or(0))),
        // These are shared as a rule, and the kernel does not divide them.
        hugetlb: shares.iter().map(|it| it.hugetlb).max().unwrap_or(0),
        lazy_free: [0, 1].map(|place| total(&|it| it.lazy_free[place])),
    }
}

fn mappings(members: &[Analysis<'_>], shares: &[Balance]) -> Vec<Mapped> {
    let mut all: HashMap<(Part, &str, u64), Mapped> = HashMap::new();
    for (member, share) in members.iter().zip(shares) {
        for mapped in &member.dump.metadata().process.mappings {
            let [ours, whole] = [share, &member.balance].map(|it| it.part(mapped.part).unwrap_or(0));
            let key = (mapped.part, &*mapped.name, if mapped.name.is_empty() { mapped.address } else { 0 });
            let sum = all.entry(key).or_insert_with(|| Mapped { bytes: 0, ..mapped.clone() });
            sum.bytes = sum.bytes.saturating_add(scaled(mapped.bytes, ours, whole));
        }
    }
    let mut all = Vec::from_iter(all.into_values());
    all.sort_by_key(|it| (std::cmp::Reverse(it.bytes), it.address));
    all
}

fn tree_remedies(members: &[Analysis<'_>], shares: &[Share], balance: &Balance) -> Vec<(Remedy, usize)> {
    let priced = map_all(&Vec::from_iter(members.iter().zip(shares)), |(member, share)| {
        let mut reach = Reach::private(member);
        reach.add(&share.free, 1, 1);
        reach.releasable = reach.releasable - share.free.releasable + share.trimmed;
        member.remedies_within(&reach)
    });
    // Each sum, with the largest price in it and whose that is.
    let mut sums: Vec<(Remedy, (u64, usize))> = Vec::new();
    for (index, (remedies, share)) in priced.into_iter().zip(shares).enumerate() {
        for mut remedy in remedies {
            if share.is_corrected && share.trimmed > remedy.bytes / 10 {
                remedy.accuracy = remedy.accuracy.max(Accuracy::Estimate);
            }
            match sums.iter_mut().find(|(sum, _)| sum.action == remedy.action) {
                Some((sum, largest)) => {
                    if remedy.bytes > sum.bytes / 10 {
                        sum.accuracy = sum.accuracy.max(remedy.accuracy);
                    }
                    sum.bytes += remedy.bytes;
                    *largest = (remedy.bytes, index).max(*largest);
                }
                None => sums.push((remedy.clone(), (remedy.bytes, index))),
            }
        }
    }
    let whose = |remedy: &Remedy| sums.iter().find(|it| it.0.action == remedy.action).map_or(0, |it| it.1.1);
    let ranked = remedies::ranked(sums.iter().map(|(sum, _)| sum.clone()).collect(), &balance.ledger);
    ranked.into_iter().map(|remedy| (remedy.clone(), whose(&remedy))).collect()
}
