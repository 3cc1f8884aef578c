//! DFWMalloc's heap, read by the same walker that answers the signal.

use std::ops::Range;

use anyhow::{Context, Result, ensure};
use dfwmalloc_protocol::draft::Draft;
use dfwmalloc_walker::{self as walker, Description, LAYOUT_VERSION, MAGIC, PAGE, Scratch, Source, Unusable};

use super::allocators::is_ours;
use super::subject::Subject;

/// How much of the writable data of one program or library is searched for the description.
const SEARCH_LIMIT: u64 = 256 << 20;
const SEARCH_STEP: usize = 64 << 10;

/// Looks in the writable data of the program, then of our libraries, then of all others.
pub fn find(subject: &mut Subject) -> Result<Option<Description>> {
    let objects = subject.objects();
    let mut data: Vec<_> =
        subject.areas.iter().filter(|it| it.is_private_data && objects.contains(&&*it.path)).collect();
    data.sort_by_key(|area| (area.path != subject.executable, !is_ours(&area.path)));
    // The loader has written to the description, so its first page is not one that a read would bring from a file.
    let mut written = Vec::new();
    for area in data {
        let Range { start, end } = area.addresses;
        let pages = start / PAGE..end.min(start.saturating_add(SEARCH_LIMIT)) / PAGE;
        let mut runs = Vec::new();
        subject.source.resident(pages.clone(), &mut |run| runs.push(run));
        if is_ours(&area.path) {
            subject.source.swapped(pages, &mut |run| runs.push(run));
        }
        written.extend(runs.iter().map(|run| run.start * PAGE..run.end * PAGE));
    }
    let found = locate(subject.source, &written)?;
    ensure!(!subject.source.has_given_up(), "the heap could not be read in time. Raise --timeout");
    Ok(found)
}

/// Searches the ranges in turn for the description of a heap. One that is in use wins over one that is not.
fn locate(source: &mut dyn Source, ranges: &[Range<u64>]) -> Result<Option<Description>> {
    let mut idle = None;
    let (mut buffer, mut whole) = (vec![0; SEARCH_STEP], vec![0; size_of::<Description>()]);
    for range in ranges {
        for start in range.clone().step_by(SEARCH_STEP) {
            let length = (range.end - start).min(buffer.len() as u64) as usize;
            let piece = &mut buffer[..length];
            if source.has_given_up() || !source.read(start, piece) {
                break;
            }
            for at in (0..length).step_by(8).filter(|at| piece[*at..].starts_with(&MAGIC[..8])) {
                let address = start + at as u64;
                // The description of an older library is shorter, and its mapping may end after it.
                let is_read = |length: &usize| source.read(address, &mut whole[..*length]);
                let to_page_end = |page: u64| (address / PAGE * PAGE + page * PAGE - address) as usize;
                let lengths = (1..=size_of::<Description>() as u64 / PAGE + 2).rev().map(to_page_end);
                let length = lengths.map(|it| it.min(size_of::<Description>())).find(is_read).unwrap_or(0);
                let Some(found) = Description::parse(&whole[..length], address) else { continue };
                match found.map_err(explain)? {
                    description if description.is_in_use(source) => return Ok(Some(description)),
                    description => idle = idle.or(Some(description)),
                }
            }
        }
    }
    Ok(idle)
}

fn explain(problem: Unusable) -> anyhow::Error {
    match problem {
        Unusable::Version(version) => anyhow::anyhow!(
            "the library describes its heap in version {version}, and this tool reads version {LAYOUT_VERSION}. \
             Use the dfwmalloc-fragtool that came with that library"
        ),
        Unusable::Damaged => anyhow::anyhow!("the library's description of its heap is damaged"),
    }
}

pub fn walk(description: &Description, source: &mut dyn Source) -> Result<Draft> {
    // SAFETY: the memory comes from the global allocator with the layout of a `Scratch`, for which zeros are valid.
    let mut scratch = unsafe {
        let memory = std::alloc::alloc_zeroed(std::alloc::Layout::new::<Scratch>());
        Box::from_raw(std::ptr::NonNull::new(memory.cast::<Scratch>()).context("out of memory")?.as_ptr())
    };
    let mut dump = Vec::new();
    let outcome = walker::write_dump(description, source, &mut scratch, &mut |bytes| {
        dump.extend_from_slice(bytes);
        dump.len() <= super::SIZE_LIMIT
    });
    ensure!(dump.len() <= super::SIZE_LIMIT, "the dump is beyond the limit of 2 GiB");
    ensure!(
        !outcome.lost_caches || source.has_given_up(),
        "the thread caches are damaged, so used slots cannot be told from free ones"
    );
    ensure!(outcome.is_whole, "the heap could not be read in time. Raise --timeout");
    super::reopen(dump)
}

#[cfg(test)]
mod tests;
