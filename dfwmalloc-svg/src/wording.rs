//! Phrases that the picture and the viewer share.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use dfwmalloc_analysis::{
    Analysis, Arena, Cause, Class, Diagnosis, History, Site, Usage, Verdict, past_wrappers, split_frame,
};
pub use dfwmalloc_cli::display::counted;
use dfwmalloc_cli::display::{Bytes, Count, Percent, SignedBytes, printable, shorten};
use dfwmalloc_protocol::dump::Metadata;

/// No text from a dump is longer than this in the output.
pub const TEXT_LIMIT: usize = 400;
const NAMING_FRAMES: usize = 6;

/// A size with no needless decimal: `4 KiB`.
pub fn round_size(bytes: u64) -> String {
    Bytes(bytes).to_string().replace(".0 ", " ")
}

pub fn title(metadata: &Metadata, chosen: Option<&str>) -> String {
    let command = metadata.command.as_deref().filter(|command| !command.trim().is_empty());
    printable(&shorten(chosen.or(command).unwrap_or("Heap dump"), TEXT_LIMIT)).into()
}

/// Process, time and size of the dump. It has the command line if the title does not.
pub fn subtitle(analysis: &Analysis<'_>, has_title: bool) -> String {
    let metadata = analysis.dump.metadata();
    let other_allocator = metadata.allocator().filter(|name| *name != "DFWMalloc");
    let parts = [
        metadata.partial.then(|| "PARTIAL DUMP".into()),
        metadata.pid.map(|pid| format!("pid {pid}")),
        metadata.time.as_ref().map(|time| shorten(time, 40).into()),
        other_allocator.map(|name| format!("on {}", shorten(name, 60))),
        analysis.balance.is_heap_read.then(|| counted(analysis.arenas.len() as u64, "arena")),
        (other_allocator.is_none() && analysis.balance.is_heap_read)
            .then(|| counted(analysis.rows.len() as u64, "block")),
        metadata.swap.filter(|&swap| swap > 0).map(|swap| format!("{} in swap", Bytes(swap))),
        metadata.command.as_ref().filter(|_| has_title).map(|command| shorten(command, TEXT_LIMIT).into()),
    ];
    Vec::from_iter(parts.into_iter().flatten()).join(" · ")
}

/// The verdict on a series, and its evidence.
pub fn verdict(history: &History) -> String {
    let (difference, heap) = (&history.difference, &history.difference.heap);
    let (verdict, dumps) = (difference.verdict(), counted(history.moments.len() as u64, "dump"));
    if !verdict.is_of_rows() && verdict != Verdict::Steady {
        return format!(
            "Verdict: {}. Over {dumps}, by {}.",
            difference.headline(),
            Bytes(difference.rise(verdict))
        );
    }
    format!(
        "Verdict: {}. Over {dumps}, live data {}, pinned {}, releasable {}.",
        difference.headline(),
        SignedBytes(heap.of(|usage| usage.live)),
        SignedBytes(heap.of(|usage| usage.free_pinned)),
        SignedBytes(heap.of(|usage| usage.free_releasable)),
    )
}

/// The largest cause, in up to three sentences.
pub fn findings(analysis: &Analysis<'_>, diagnosis: &Diagnosis<'_>) -> Vec<String> {
    let ledger = &analysis.ledger;
    let sentences = match diagnosis.cause {
        Cause::LiveData if ledger.waste() == 0 => {
            vec![Some("No resident memory in the heap is wasted.".into())]
        }
        Cause::LiveData => vec![
            Some("The heap is healthy: too little is wasted to act on.".into()),
            worst_classes(analysis),
            worst_arena(analysis),
        ],
        cause if cause.is_waste() || cause == Cause::Unread && analysis.balance.is_heap_read => {
            let (classes, arena, cause) =
                (worst_classes(analysis), worst_arena(analysis), Some(cause_of_waste(analysis)));
            match worst_type(analysis) {
                Some(worst) => vec![Some(worst), classes, cause],
                None => vec![classes, arena, cause],
            }
        }
        _ => {
            let pid = analysis.dump.metadata().pid.map_or("PID".into(), |pid| pid.to_string());
            let waste = format!("The heap also wastes {}.", Bytes(ledger.waste()));
            let advice = diagnosis.advice(&pid).map(|advice| advice.replace('`', ""));
            vec![Some(diagnosis.finding()), advice, (!analysis.is_healthy()).then_some(waste)]
        }
    };
    sentences.into_iter().flatten().collect()
}

fn cause_of_waste(analysis: &Analysis<'_>) -> String {
    let (ledger, sharing) = (&analysis.ledger, &analysis.sharing);
    let is_glibc = analysis.dump.metadata().glibc.is_some();
    let is_most = |part: &Usage| part.free_releasable > ledger.free_releasable / 2;
    let (pinned, releasable) = (Bytes(ledger.free_pinned), Bytes(ledger.free_releasable));
    match ledger.free_pinned >= ledger.free_releasable {
        true if is_glibc => format!("{pinned} is free, but malloc_trim would leave it."),
        true if analysis.arenas.first().is_some_and(|worst| worst.is_python) => {
            format!("{pinned} is pinned: Python returns only whole arenas.")
        }
        true => format!("{pinned} is pinned: it shares pages with live data."),
        false if is_most(&sharing.shared) => {
            format!("{releasable} goes only if all processes that share it trim.")
        }
        false if is_most(&sharing.locked) => format!("{releasable} is on free pages, but they are locked."),
        false => {
            let trim = if is_glibc { "malloc_trim" } else { "A trim" };
            format!("{trim} would return {}.", Bytes(sharing.private.free_releasable))
        }
    }
}

/// The figures that are no part of resident memory, or that change what it means.
pub fn beyond_resident(analysis: &Analysis<'_>) -> Option<String> {
    let (balance, cgroup) = (&analysis.balance, analysis.dump.metadata().process.cgroup.as_ref());
    let notable = |name: &str, bytes: u64| {
        (bytes > balance.resident() / 100).then(|| format!("{} {name}", Bytes(bytes)))
    };
    let figures = [
        notable("shared since a fork", analysis.sharing.shared_bytes),
        notable("of the heap locked", analysis.sharing.locked.resident()),
        notable("given up with MADV_FREE", balance.lazy_free.iter().sum()),
        balance.page_tables.map(|bytes| format!("{} more in page tables", Bytes(bytes))),
        notable("more in reserved huge pages", balance.hugetlb),
        cgroup.map(|cgroup| match cgroup.limit {
            Some(limit) => format!("cgroup {} of {}", Bytes(cgroup.usage), Bytes(limit)),
            None => format!("cgroup {}, no limit", Bytes(cgroup.usage)),
        }),
    ];
    Some(Vec::from_iter(figures.into_iter().flatten()).join(" · ")).filter(|text| !text.is_empty())
}

fn worst_type(analysis: &Analysis<'_>) -> Option<String> {
    let (worst, holding) = analysis.worst_type()?;
    let (name, count) = (shorten(&worst.name, 40), counted(holding.count, "object"));
    Some(format!("{name} pins {} with {count}.", Bytes(holding.pinned)))
}

/// The worst class, and up to two more size classes if it takes them to make two thirds of the waste.
fn worst_classes(analysis: &Analysis<'_>) -> Option<String> {
    let (all, worst) = (analysis.ledger.waste(), analysis.classes.first().filter(|it| it.usage.waste() > 0)?);
    let (mut sizes, mut waste) = (Vec::new(), 0);
    for class in analysis.classes.iter().take(3) {
        let is_of_slots = !matches!(class.class, Class::Chunks(_));
        let Some(size) = class.class.slot_size().filter(|_| is_of_slots && waste < all / 3 * 2) else {
            break;
        };
        sizes.push(size.to_string());
        waste += class.usage.waste();
    }
    let place = match sizes.split_last() {
        Some((only, [])) => format!("in {only} B slots"),
        Some((last, others)) => format!("in {} and {last} B slots", others.join(", ")),
        None if worst.class == Class::Regular => "between regular allocations".into(),
        None => format!("in {}", worst.class.place()),
    };
    Some(format!("{} of the waste is {place}.", Percent::of(waste.max(worst.usage.waste()), all)))
}

/// Whether one thread is to blame, if there are several.
fn worst_arena(analysis: &Analysis<'_>) -> Option<String> {
    let [worst, _, ..] = &analysis.arenas[..] else { return None };
    let share = Percent::of(worst.usage.waste(), analysis.ledger.waste());
    let name = worst.threads.first().filter(|thread| !thread.name.is_empty());
    let name = name.map_or(String::new(), |thread| format!(" ({})", shorten(&thread.name, 16)));
    Some(if share.0 >= 30.0 && worst.is_python {
        format!("Python's pools have {share} of all waste.")
    } else if share.0 >= 30.0 {
        format!("Arena {}{name} has {share} of all waste.", worst.id)
    } else {
        format!(
            "Waste is spread over {}; the worst has {share}.",
            counted(analysis.arenas.len() as u64, "arena")
        )
    })
}

/// ` · 497 × worker-*, 2 × io`: the commonest names of threads, with their numbers left off.
pub fn thread_kinds<'a>(arenas: impl Iterator<Item = &'a Arena<'a>>) -> String {
    let mut counts: BTreeMap<String, u64> = BTreeMap::new();
    for thread in arenas.flat_map(|arena| &arena.threads).filter(|thread| !thread.name.is_empty()) {
        let stem = thread.name.trim_end_matches(|c: char| c.is_ascii_digit());
        let star = if stem.len() < thread.name.len() { "*" } else { "" };
        *counts.entry(format!("{}{star}", shorten(stem, 32))).or_default() += 1;
    }
    let mut kinds = Vec::from_iter(counts);
    kinds.sort_by_key(|(_, count)| Reverse(*count));
    let kinds =
        Vec::from_iter(kinds.iter().take(3).map(|(name, count)| format!("{} × {name}", Count(*count))));
    if kinds.is_empty() { String::new() } else { format!(" · {}", kinds.join(", ")) }
}

/// The innermost frames, up to `main`. One is not enough, because many sites share a wrapper.
fn naming_frames(frames: &[impl AsRef<str>]) -> Vec<(&str, Option<&str>)> {
    let frames = Vec::from_iter(
        past_wrappers(frames).iter().take(NAMING_FRAMES).map(|frame| split_frame(frame.as_ref())),
    );
    frames.split_inclusive(|frame| frame.0 == "main").next().unwrap_or_default().to_vec()
}

pub fn site_name(frames: &[impl AsRef<str>]) -> String {
    let name = Vec::from_iter(naming_frames(frames).iter().map(|frame| frame.0)).join(" ‹ ");
    if name.is_empty() { "no call stack".into() } else { shorten(&name, TEXT_LIMIT).into() }
}

/// The files and lines of the functions in its name, without their folders.
pub fn site_places(frames: &[impl AsRef<str>]) -> String {
    let places = naming_frames(frames).into_iter().filter_map(|frame| frame.1?.rsplit('/').next());
    Vec::from_iter(places.filter(|place| place.contains(':'))).join(" ‹ ")
}

pub fn site_summary(site: &Site, analysis: &Analysis<'_>) -> String {
    format!(
        "Pins {} ± {}: {} of the pinned bytes, with {} of the live bytes. From {}.",
        Bytes(site.pinned.bytes),
        Bytes(site.pinned.margin),
        Percent::of(site.pinned.bytes, analysis.ledger.free_pinned),
        Percent::of(site.live.bytes, analysis.heap.live),
        counted(site.samples, "sample"),
    )
}

/// `arena 9 · worker (tid 4242)`.
pub fn arena_name(arena: &Arena<'_>) -> String {
    if let Some(role) = arena.role() {
        return format!("arena {} · {role}", arena.id);
    }
    let Some(thread) = arena.threads.first() else { return format!("arena {}", arena.id) };
    let name = if thread.name.is_empty() { "thread".into() } else { shorten(&thread.name, 32) };
    let others = match arena.threads.len() - 1 {
        0 => String::new(),
        others => format!(" and {others} more"),
    };
    format!("arena {} · {name} (tid {}){others}", arena.id, thread.tid)
}

/// `1.5 MiB wasted of 2.0 MiB resident`.
pub fn waste_of(usage: &Usage) -> String {
    format!("{} wasted of {} resident", Bytes(usage.waste()), Bytes(usage.resident()))
}
