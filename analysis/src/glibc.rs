//! glibc's heap: its chunks by size, and what a dump cannot tell of it.

use dfwmalloc_cli::display::{Bytes, Count};
use dfwmalloc_protocol::dump::{ChunkSizes, Glibc, Unread};

use crate::{Analysis, Class, ClassSummary, FULLNESS_BINS, Usage};

/// A little is normal in a process that allocates while it is read.
const NOTABLE_BYTES: u64 = 64 << 10;

pub(crate) fn caveats(analysis: &Analysis<'_>, glibc: &Glibc) -> Vec<String> {
    let Unread { unknown, in_swap, missing, broken_lists, swapped_in } = glibc.unread;
    let is_mostly_outside = analysis.ledger.outside_heap > analysis.ledger.total() / 2;
    let cause = if in_swap > 0 { "next to pages in swap" } else { "damaged or changing" };
    let sentences = [
        (unknown > 0).then(|| format!("{} of the heap was {cause}, and counts as used.", Bytes(unknown))),
        (broken_lists > 0).then(|| {
            format!("Lists of free chunks ({}) were {cause}, so some count as used.", Count(broken_lists))
        }),
        (missing >= NOTABLE_BYTES).then(|| {
            format!("{} that glibc holds was not found, and counts as outside the heap.", Bytes(missing))
        }),
        (in_swap > 0).then(|| {
            format!(
                "{} of the heap is in swap and was left there: free chunks in it may count as live.",
                Bytes(in_swap)
            )
        }),
        (swapped_in > 0)
            .then(|| format!("Reading brought {} of glibc's own data back from swap.", Bytes(swapped_in))),
        (glibc.beside.as_ref().filter(|_| is_mostly_outside)).map(|name| {
            format!("The program also has {name}, whose heap is not read and counts as outside.")
        }),
    ];
    sentences.into_iter().flatten().collect()
}

/// Splits the sum of the `G` rows by the sizes of the used chunks. The parts add up to it, whatever the lines claim.
pub(crate) fn by_size(all: &ClassSummary, glibc: &Glibc, page_size: u64) -> Vec<ClassSummary> {
    let mut rest = all.usage;
    let with_used = glibc.chunks.iter().filter(|sizes| sizes.count > 0);
    let mut classes: Vec<_> = with_used.map(|sizes| take(&mut rest, sizes, glibc, page_size)).collect();
    let mut free_pages = ClassSummary::empty(Class::FreePages);
    (free_pages.usage, free_pages.usage_by_fullness[0]) = (rest, rest);
    free_pages.blocks = rest.resident() / page_size;
    free_pages.fullness[0] = free_pages.blocks;
    classes.push(free_pages);
    classes
}

fn take(rest: &mut Usage, sizes: &ChunkSizes, glibc: &Glibc, page_size: u64) -> ClassSummary {
    let mut class = ClassSummary::empty(Class::Chunks(sizes.from));
    for (bin, &(used, pinned)) in sizes.by_fullness.iter().enumerate() {
        let (used, free_pinned) = (used.min(rest.used), pinned.min(rest.free_pinned));
        let usage = Usage { size: used + free_pinned, live: used, used, free_pinned, ..Usage::default() };
        (rest.size, rest.live) = (rest.size - usage.size, rest.live - used);
        (rest.used, rest.free_pinned) = (rest.used - used, rest.free_pinned - free_pinned);
        class.usage += usage;
        class.usage_by_fullness[bin] = usage;
        class.fullness[bin] = usage.size.div_ceil(page_size);
    }
    let absent = sizes.bytes.saturating_sub(class.usage.used).min(rest.live - rest.used);
    (rest.size, rest.live) = (rest.size - absent, rest.live - absent);
    let absent = Usage { size: absent, live: absent, ..Usage::default() };
    class.usage += absent;
    class.usage_by_fullness[FULLNESS_BINS - 1] += absent;
    let free = glibc.free_chunks.iter().find(|free| free.from == sizes.from).map_or(0, |free| free.count);
    let blocks = class.fullness.iter().sum();
    ClassSummary { blocks, used_slots: sizes.count, total_slots: sizes.count + free, ..class }
}
