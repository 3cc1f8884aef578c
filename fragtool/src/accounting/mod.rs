//! What the kernel counts for the whole process, so that the report can explain the figure in `top`.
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

use dfwmalloc_protocol::dump::{Accounting, Dump, Part};
use procfs::process::VmFlags;

use crate::capture::subject::Subject;
use crate::process::Process;
use claims::Heap;
use regions::Region;

/// The figures that go with the rows of a dump. What cannot be read is left out.
///
/// `malloc_ahead` names the allocator that displaces ours. `is_alone` is false if the process's relatives are dumped
/// too, and need not be looked for.
pub fn measure(dump: &Dump, subject: &mut Subject, malloc_ahead: Option<&str>, is_alone: bool) -> Accounting {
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
            control::add(&mut accounting, process, dump.metadata().method.as_deref() == Some("signal"));
        }
        if is_alone {
            relatives::add(&mut accounting, process);
        }
    }
    accounting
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
    accounting.locked = ranges(|region| region.has(VmFlags::LO) && region.anonymous > 0);
    accounting.huge = ranges(|region| region.huge > region.anonymous / 4);
    accounting.shared = sharing::shared_pages(process, subject.source, regions);
}
