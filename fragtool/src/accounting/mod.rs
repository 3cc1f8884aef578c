//! Adds to a dump what the kernel counts for the whole process, so that the report can explain the figure in `top`.
//!
//! `regions` lists the mappings with their resident bytes. `claims` and `runtimes` say which addresses are the
//! heap's, a thread stack, static data or a runtime's heap, and `breakdown` adds them up. The rest needs a live
//! process: `sharing`, `cgroup`, `relatives` and `control`.

mod breakdown;
mod cgroup;
mod claims;
mod control;
mod regions;
pub mod relatives;
mod runtimes;
pub mod sharing;

use std::io::Write;

use dfwmalloc_protocol::dump::{Accounting, Part};

use crate::capture::subject::Subject;
use crate::process::Process;
use claims::Heap;
use regions::Region;

/// Adds the lines to a whole dump. What cannot be read is left out.
///
/// `malloc_ahead` names the allocator that displaces ours. `is_alone` is false if the process's relatives are dumped
/// too, and need not be looked for.
pub fn add(dump: &mut Vec<u8>, subject: &mut Subject, malloc_ahead: Option<&str>, is_alone: bool) {
    let heap = Heap::of(dump);
    let mut accounting = Accounting { malloc_ahead: malloc_ahead.map(Into::into), ..Accounting::default() };
    let regions = match subject.process {
        Some(process) => regions::of_process(process),
        None => Some(regions::of_core(subject)),
    };
    if let Some(regions) = &regions {
        breakdown::add(&mut accounting, subject, regions, &heap);
    }
    if let Some(process) = subject.process {
        add_totals(&mut accounting, process);
        add_page_states(&mut accounting, subject, process, &regions.unwrap_or_default());
        accounting.cgroup = cgroup::of(process);
        if heap.is_ours {
            control::add(&mut accounting, process, heap.came_by_signal);
        }
        if is_alone {
            relatives::add(&mut accounting, process);
        }
    }
    let end_line = dump[..dump.len().saturating_sub(1)].iter().rposition(|byte| *byte == b'\n');
    let end_line = dump.split_off(end_line.map_or(0, |at| at + 1));
    write!(dump, "{accounting}").expect("a vector takes all bytes");
    dump.extend(end_line);
}

fn add_totals(accounting: &mut Accounting, process: &Process) {
    let Ok(thread) = process.live_thread() else { return };
    let (status, bytes) = (thread.status, |kilobytes: Option<u64>| kilobytes.map(|it| it * 1024));
    for (part, kilobytes) in [(Part::SharedMemory, status.rssshmem), (Part::FilePages, status.rssfile)] {
        accounting.parts.extend(bytes(kilobytes).map(|bytes| (part, bytes)));
    }
    accounting.page_tables = bytes(status.vmpte);
    accounting.hugetlb = bytes(status.hugetlbpages).unwrap_or(0);
    accounting.proportional = sharing::proportional(process);
}

fn add_page_states(
    accounting: &mut Accounting,
    subject: &mut Subject,
    process: &Process,
    regions: &[Region],
) {
    let ranges = |is_wanted: fn(&Region) -> bool| {
        claims::merged(regions.iter().filter(|it| is_wanted(it)).map(|it| it.addresses.clone()).collect())
    };
    accounting.locked = ranges(|region| region.is_locked() && region.anonymous > 0);
    accounting.huge = ranges(|region| region.huge > region.anonymous / 4);
    accounting.shared = sharing::shared_pages(process, subject.source, regions);
}
