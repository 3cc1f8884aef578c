//! Reads from outside whichever heap a process has.

use anyhow::{Result, bail};
use dfwmalloc_cli::display::Bytes;
use dfwmalloc_glibc::{self as glibc, Heap};
use dfwmalloc_protocol::draft::Draft;
use dfwmalloc_walker::PAGE;

use super::allocators::{self, Allocators};
use super::ours;
use super::progress::Progress;
use super::subject::Subject;

/// Where glibc has less than this, another allocator may be doing the work.
const SMALL_HEAP: u64 = 4 << 20;

/// A dump that has the rows of the process's `malloc`, or says why not.
pub struct Reading {
    pub draft: Draft,
    pub glibc: Option<Heap>,
}

pub fn read(subject: &mut Subject, loaded: &Allocators) -> Result<Reading> {
    if let Some(why) = subject.closed {
        return Ok(unread(subject, loaded.likeliest(), why));
    }
    let description = ours::find(subject)?;
    if let Some(description) = description.as_ref().filter(|it| it.is_in_use(subject.source)) {
        return Ok(of_ours(ours::walk(description, subject.source)?));
    }
    if loaded.is_other_in_charge {
        return Ok(of_other(subject, loaded.likeliest()));
    }
    let libc_in_swap = libc_in_swap(subject);
    let mut progress = Progress::new(subject.is_quiet);
    let glibc = glibc::read(subject.source, subject.areas, &mut |done, all| progress.show(done, all));
    drop(progress);
    if libc_in_swap > 0 && !glibc.as_ref().is_ok_and(|heap| heap.size() > 0) && !subject.is_quiet {
        crate::say(format_args!("the search for a heap brought {} back from swap", Bytes(libc_in_swap)));
    }
    let is_small = glibc.as_ref().map_or(!loaded.has_ours, |heap| heap.size() < SMALL_HEAP);
    let other = loaded.other.as_deref().or_else(|| is_small.then(|| allocators::linked_in(subject))?);
    Ok(match (glibc, description) {
        (Err(error @ glibc::Error::OutOfTime), _) => bail!(error),
        (Ok(heap), _) if heap.size() > 0 => of_glibc(subject, heap, other),
        (Err(error), _) if error != glibc::Error::NotFound => {
            unread(subject, allocators::GLIBC, &error.to_string())
        }
        _ if other.is_some() => of_other(subject, other.unwrap_or_default()),
        // A program may link the allocator and never use it.
        (_, Some(description)) if loaded.has_ours => of_ours(ours::walk(&description, subject.source)?),
        _ if loaded.has_ours => unread(
            subject,
            allocators::OURS,
            "the library has no description of its heap: that was overwritten, or the library is too old",
        ),
        (Ok(heap), _) => of_glibc(subject, heap, None),
        (Err(_), _) if loaded.has_glibc => unread(
            subject,
            allocators::GLIBC,
            "no heap of glibc 2.26 to 2.43 was found: malloc was never called, or has a layout that this tool does \
             not know",
        ),
        (Err(_), _) => unread(subject, allocators::UNKNOWN, "no heap of DFWMalloc or glibc was found"),
    })
}

/// The bytes of libc's data that are in swap. They are read in any case, and only a dump of its heap says so.
fn libc_in_swap(subject: &mut Subject) -> u64 {
    let mut pages = 0;
    for area in subject.areas.iter().filter(|area| area.is_private_data && glibc::is_libc(&area.path)) {
        let all = area.addresses.start / PAGE..area.addresses.end / PAGE;
        subject.source.swapped(all, &mut |run| pages += run.end - run.start);
    }
    pages * PAGE
}

fn of_other(subject: &mut Subject, name: &str) -> Reading {
    unread(subject, name, &format!("it runs on {name}, whose heap this tool does not read"))
}

fn of_ours(draft: Draft) -> Reading {
    Reading { draft, glibc: None }
}

fn of_glibc(subject: &mut Subject, heap: Heap, beside: Option<&str>) -> Reading {
    let mut draft = begin(subject, &allocators::glibc_with_version(subject));
    beside.inspect(|name| draft.note("malloc_beside", name));
    draft.append(|writer| {
        heap.write_notes(writer);
        writer.header();
        heap.write_rows(subject.source, writer);
    });
    Reading { draft, glibc: Some(heap) }
}

fn unread(subject: &mut Subject, allocator: &str, why: &str) -> Reading {
    let mut draft = begin(subject, allocator);
    draft.append(|writer| writer.header());
    draft.note("heap_unread", why);
    if !subject.is_quiet {
        super::say_once(format!("the heap is not read: {why}"));
    }
    Reading { draft, glibc: None }
}

fn begin(subject: &mut Subject, allocator: &str) -> Draft {
    let mut draft = Draft::default();
    draft.append(|writer| {
        subject.source.describe(writer, &mut vec![0; 16 << 10]);
        writer.note("page_size").number(PAGE);
    });
    if allocator != allocators::UNKNOWN {
        draft.note("library", allocator);
    }
    draft
}
