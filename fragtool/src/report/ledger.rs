//! Where resident memory is: the five parts of the ledger, the last of them broken down, and what lies beyond.

use std::collections::BTreeMap;
use std::io::{self, Write};

use dfwmalloc_analysis::Balance;
use dfwmalloc_cli::display::{Bytes, Percent};
use dfwmalloc_protocol::dump::{Cgroup, Metadata, Part};
use serde::Serialize;

use super::Report;
use super::summary::write_wrapped;

/// Less than this is not worth a line of its own.
const NOTABLE: u64 = 1 << 20;

pub fn write(out: &mut dyn Write, &Report { analysis, top, .. }: &Report<'_>) -> io::Result<()> {
    let (metadata, balance) = (analysis.dump.metadata(), &analysis.balance);
    write_table(out, balance, metadata, top.is_some())?;
    let mut notes = Vec::new();
    // A little is normal: the untouched end of a buffer.
    let absent = analysis.heap.live - analysis.heap.used;
    if absent > balance.ledger.total() / 20 {
        notes.push(match metadata.residency_is_estimated {
            true => format!("The program also holds {} of zeros: residency unknown.", Bytes(absent)),
            false => format!("The program also holds {} that is untouched or in swap.", Bytes(absent)),
        });
    }
    let is_notable = |bytes: u64| bytes > NOTABLE.max(balance.resident() / 20);
    let shared = analysis.sharing.shared_bytes;
    if let Some(kernel) = metadata.process.proportional {
        let share = kernel.anonymous + kernel.shared_memory + kernel.file_pages;
        let of_shared_memory =
            balance.part(Part::SharedMemory).unwrap_or(0).saturating_sub(kernel.shared_memory);
        if is_notable(shared) {
            notes.push(format!(
                "{} is shared since a fork. This process's share of all is {}.",
                Bytes(shared),
                Bytes(share)
            ));
        } else if is_notable(of_shared_memory) {
            notes.push(format!(
                "With each page divided among all its mappings, this process has {}.",
                Bytes(share)
            ));
        }
    }
    let locked = analysis.sharing.locked.resident();
    if is_notable(locked) {
        notes.push(format!(
            "{} of the heap is locked in memory: no trim returns locked pages.",
            Bytes(locked)
        ));
    }
    notes.iter().try_for_each(|note| write_wrapped(out, note))
}

/// `shows_all` also gives a line to parts that are small.
pub fn write_table(
    out: &mut dyn Write,
    balance: &Balance,
    metadata: &Metadata,
    shows_all: bool,
) -> io::Result<()> {
    let (ledger, resident) = (&balance.ledger, balance.resident());
    let meanings = match metadata.glibc {
        Some(_) => ["malloc_trim would leave it", "malloc_trim would return it"],
        None => ["on a page with something used", "on pages with nothing used"],
    };
    let outside =
        if balance.is_heap_read { "did not come from malloc" } else { "with the heap that was not read" };
    let meanings = ["held by the program", meanings[0], meanings[1], "the allocator's own", outside];
    writeln!(out)?;
    let mut line = |name: &str, bytes: Option<u64>, meaning: &str| {
        let Some(bytes) = bytes else { return writeln!(out, "{name:<16}{:>9}", "unknown") };
        let share = Percent::of(bytes, resident);
        let bar = if name.starts_with(' ') { "▒" } else { "█" }.repeat((share.0 * 0.14).round() as usize);
        writeln!(out, "{name:<16}{:>9} {share:>5}  {bar:<14}  {meaning}", Bytes(bytes))
    };
    for ((name, bytes), meaning) in ledger.parts().into_iter().zip(meanings) {
        match name {
            "outside_heap" => line(name, balance.knows_outside_heap.then_some(bytes), meaning)?,
            _ if bytes == 0 && !balance.is_heap_read => {}
            _ => line(name, Some(bytes), meaning)?,
        }
    }
    let is_large = shows_all || !balance.is_heap_read || ledger.outside_heap > NOTABLE.max(resident / 20);
    let parts = balance.known(Part::ANONYMOUS).filter(|_| is_large && balance.knows_outside_heap);
    for (part, bytes) in parts.chain(balance.known(Part::BEYOND)).filter(|(_, bytes)| *bytes > 0) {
        let indent = if Part::ANONYMOUS.contains(&part) { "  " } else { "" };
        line(&format!("{indent}{}", part.name()), Some(bytes), meaning(part, balance))?;
    }
    notes(balance, metadata.process.cgroup.as_ref()).iter().try_for_each(|note| write_wrapped(out, note))
}

fn meaning(part: Part, balance: &Balance) -> &'static str {
    match part {
        Part::ThreadStacks => "thread stacks",
        Part::StaticData => "variables of loaded files",
        Part::Runtime => "the language's own heap",
        Part::Mappings if balance.is_heap_read => "other anonymous mappings",
        Part::Mappings => "malloc's and other mappings",
        Part::SharedMemory => "MAP_SHARED, tmpfs, System V",
        Part::FilePages => "the kernel can drop them",
    }
}

fn notes(balance: &Balance, cgroup: Option<&Cgroup>) -> Vec<String> {
    let hugetlb = Some(balance.hugetlb).filter(|&bytes| bytes > 0);
    let apart =
        [("page tables", balance.page_tables), ("swap", balance.swap), ("reserved huge pages", hugetlb)];
    let apart =
        Vec::from_iter(apart.iter().filter_map(|(name, it)| Some(format!("{name} {}", Bytes((*it)?)))));
    let lazy = Some(balance.lazy_free.iter().sum()).filter(|&bytes| bytes >= NOTABLE);
    let notes = [
        (!apart.is_empty()).then(|| format!("Not in that total: {}.", apart.join(", "))),
        cgroup.map(|&Cgroup { usage, limit, file_cache, .. }| {
            let limit = match limit {
                Some(limit) => format!("of its limit of {} ({})", Bytes(limit), Percent::of(usage, limit)),
                None => "with no limit".into(),
            };
            format!("The cgroup uses {} {limit}; {} is file cache.", Bytes(usage), Bytes(file_cache))
        }),
        lazy.map(|lazy| {
            let (lazy, used) = (Bytes(lazy), Bytes(balance.lazy_free[0]));
            format!("{lazy} was given up with MADV_FREE, {used} of it in `used`. The kernel takes it when memory is short.")
        }),
    ];
    notes.into_iter().flatten().collect()
}

/// The keys that a process and a tree have alike.
#[derive(Serialize)]
pub struct Json<'a> {
    rss: Option<u64>,
    outside: Option<BTreeMap<&'static str, u64>>,
    shared_memory: Option<u64>,
    file_pages: Option<u64>,
    page_tables: Option<u64>,
    swap: Option<u64>,
    hugetlb: u64,
    lazy_free: u64,
    cgroup: Option<CgroupJson<'a>>,
}

#[derive(Serialize)]
struct CgroupJson<'a> {
    version: u64,
    path: &'a str,
    usage: u64,
    limit: Option<u64>,
    file_cache: u64,
}

impl<'a> Json<'a> {
    pub fn new(balance: &Balance, cgroup: Option<&'a Cgroup>) -> Self {
        let outside =
            BTreeMap::from_iter(balance.known(Part::ANONYMOUS).map(|(part, bytes)| (part.name(), bytes)));
        Self {
            rss: balance.rss(),
            outside: Some(outside).filter(|parts| !parts.is_empty()),
            shared_memory: balance.part(Part::SharedMemory),
            file_pages: balance.part(Part::FilePages),
            page_tables: balance.page_tables,
            swap: balance.swap,
            hugetlb: balance.hugetlb,
            lazy_free: balance.lazy_free.iter().sum(),
            cgroup: cgroup.map(|&Cgroup { version, usage, limit, file_cache, ref path }| CgroupJson {
                version,
                path,
                usage,
                limit,
                file_cache,
            }),
        }
    }
}
