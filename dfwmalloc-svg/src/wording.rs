//! Phrases that the picture and the viewer share.

use dfwmalloc_analysis::{Analysis, Arena, Class, Usage};
use dfwmalloc_protocol::display::{Bytes, Count, Percent, printable, shorten};
use dfwmalloc_protocol::dump::Metadata;

/// No text from a dump is longer than this in the output.
pub const TEXT_LIMIT: usize = 400;

/// `1 block`, `2,000 blocks`.
pub fn counted(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", Count(count), if count == 1 { "" } else { "s" })
}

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
    let parts = [
        metadata.partial.then(|| "PARTIAL DUMP".into()),
        metadata.pid.map(|pid| format!("pid {pid}")),
        metadata.time.as_ref().map(|time| shorten(time, 40).into()),
        Some(counted(analysis.arenas.len() as u64, "arena")),
        Some(counted(analysis.rows.len() as u64, "block")),
        metadata.swap.filter(|&swap| swap > 0).map(|swap| format!("{} in swap", Bytes(swap))),
        metadata.command.as_ref().filter(|_| has_title).map(|command| shorten(command, TEXT_LIMIT).into()),
    ];
    Vec::from_iter(parts.into_iter().flatten()).join(" · ")
}

/// Where the waste is, in a sentence or two.
pub fn finding(analysis: &Analysis<'_>) -> String {
    let ledger = &analysis.ledger;
    let Some(worst) = analysis.classes.first().filter(|_| ledger.waste() > 0) else {
        return "No resident memory is wasted.".into();
    };
    if analysis.is_healthy() && analysis.is_complete() {
        return "This heap is healthy: too little is wasted to act on.".into();
    }
    let share = Percent::of(worst.usage.waste(), ledger.waste());
    let place = match worst.class {
        Class::Slots(_) => format!("in {} slots", worst.class),
        Class::Regular => "between regular allocations".into(),
        Class::Unused => "in unused blocks".into(),
    };
    let cause = match ledger.free_pinned >= ledger.free_releasable {
        true => format!("{} is pinned: it shares pages with live data.", Bytes(ledger.free_pinned)),
        false => format!("A trim would return {}.", Bytes(ledger.free_releasable)),
    };
    format!("{share} of the waste is {place}. {cause}")
}

/// `arena 9 · worker (tid 4242)`.
pub fn arena_name(arena: &Arena<'_>) -> String {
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
