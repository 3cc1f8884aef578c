//! The whole process in a dump: what the kernel counts beside the heap, and what it knows of the heap's pages.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;

use dfwmalloc_cli::display::printable;

use super::{Mask, page_runs};

/// How many pages one entry of [`Accounting::shared`] covers at most.
pub const SHARED_WINDOW: u64 = 4096;

/// What the `#` lines say of the process as a whole. Sizes are in bytes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Accounting {
    /// Resident bytes that are not the heap's. The parts that a dump does not know are absent.
    pub parts: BTreeMap<Part, u64>,
    /// The largest mappings of each part.
    pub mappings: Vec<Mapped>,
    /// The kernel's page tables for the process.
    pub page_tables: Option<u64>,
    /// Pages from the kernel's reserved pool of huge pages, which no RSS counts.
    pub hugetlb: u64,
    /// Resident bytes, with each page divided among the processes that map it.
    pub proportional: Option<Proportional>,
    /// Anonymous pages that another process maps too: the address of the first page, and a bit for each.
    pub shared: Vec<(u64, Mask)>,
    /// Addresses whose pages are locked in memory.
    pub locked: Vec<Range<u64>>,
    /// Mappings that have over a quarter of their bytes in transparent huge pages.
    pub huge: Vec<Range<u64>>,
    /// Resident bytes that the program has given up with `MADV_FREE`.
    pub lazy_free: u64,
    /// Those of them that lie in the heap.
    pub lazy_free_in_heap: u64,
    /// The memory cgroup that the process is charged to.
    pub cgroup: Option<Cgroup>,
    /// The processes that were forked from one ancestor and still run its program, if there are several.
    pub family: Option<Family>,
    /// All processes below this one.
    pub descendants: Option<Descendants>,
    /// Why `trim` would refuse.
    pub trim_refused: Option<String>,
    /// The process's own settings for giving memory back, by the names of their variables.
    pub settings: BTreeMap<String, String>,
    /// The allocator that the loader finds before DFWMalloc.
    pub malloc_ahead: Option<String>,
}

/// Where resident memory can be, if not in the heap.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Part {
    /// Thread stacks.
    ThreadStacks,
    /// The variables of the program and its libraries.
    StaticData,
    /// The heap that a language's runtime maps for itself.
    Runtime,
    /// All other anonymous memory.
    Mappings,
    /// `RssShmem`.
    SharedMemory,
    /// `RssFile`.
    FilePages,
}

impl Part {
    /// Those that add up to `outside_heap`.
    pub const ANONYMOUS: [Self; 4] = [Self::ThreadStacks, Self::StaticData, Self::Runtime, Self::Mappings];
    /// Those beyond `RssAnon`.
    pub const BEYOND: [Self; 2] = [Self::SharedMemory, Self::FilePages];

    /// Every part.
    pub fn all() -> impl Iterator<Item = Self> {
        Self::ANONYMOUS.into_iter().chain(Self::BEYOND)
    }

    /// Its name in a dump and in the report.
    pub fn name(self) -> &'static str {
        match self {
            Self::ThreadStacks => "stacks",
            Self::StaticData => "static_data",
            Self::Runtime => "runtime",
            Self::Mappings => "mappings",
            Self::SharedMemory => "shared_memory",
            Self::FilePages => "file_pages",
        }
    }
}

/// One mapping, or several with one name. Those with no name go together if they have one length.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mapped {
    /// The part that it counts toward.
    pub part: Part,
    /// Its resident bytes in that part.
    pub bytes: u64,
    /// How many mappings these are.
    pub count: u64,
    /// The address of the largest.
    pub address: u64,
    /// A path, or what it was recognised as. It may be empty.
    pub name: String,
}

/// `Pss_Anon`, `Pss_Shmem` and `Pss_File`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Proportional {
    /// Of anonymous memory.
    pub anonymous: u64,
    /// Of shared memory.
    pub shared_memory: u64,
    /// Of file pages.
    pub file_pages: u64,
}

/// A memory cgroup: the one with the tightest limit, among the process's own and those above it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Cgroup {
    /// 1 or 2.
    pub version: u64,
    /// All that is charged to it.
    pub usage: u64,
    /// Its limit, if it has one.
    pub limit: Option<u64>,
    /// The part of the usage that is cached files, which the kernel can drop.
    pub file_cache: u64,
    /// Its path in the hierarchy.
    pub path: String,
}

/// Processes that can share anonymous pages. Ids are those of the tool that took the dump.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Family {
    /// The ancestor of all the others.
    pub root: u64,
    /// How many there are, with that one.
    pub count: u64,
}

/// The processes below one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Descendants {
    /// How many there are.
    pub count: u64,
    /// The id of the one with the most resident memory.
    pub largest: u64,
    /// That one's resident memory.
    pub largest_bytes: u64,
}

impl Accounting {
    /// The addresses of the shared pages, in runs.
    pub fn shared_runs(&self, page_size: u64) -> impl Iterator<Item = Range<u64>> {
        page_runs(&self.shared, page_size)
    }
}

/// Its `#` lines.
impl fmt::Display for Accounting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (part, bytes) in &self.parts {
            writeln!(f, "# part: {} {bytes}", part.name())?;
        }
        for Mapped { part, bytes, count, address, name } in &self.mappings {
            let line = format!("# mapping: {} {bytes} {count} {address:#x} {}", part.name(), printable(name));
            writeln!(f, "{}", line.trim_end())?;
        }
        if let Some(bytes) = self.page_tables {
            writeln!(f, "# page_tables: {bytes}")?;
        }
        if self.hugetlb > 0 {
            writeln!(f, "# hugetlb: {}", self.hugetlb)?;
        }
        if let Some(Proportional { anonymous, shared_memory, file_pages }) = self.proportional {
            writeln!(f, "# pss: {anonymous} {shared_memory} {file_pages}")?;
        }
        if self.lazy_free > 0 {
            writeln!(f, "# lazy_free: {} {}", self.lazy_free, self.lazy_free_in_heap)?;
        }
        if let Some(Cgroup { version, usage, limit, file_cache, path }) = &self.cgroup {
            writeln!(
                f,
                "# cgroup: {version} {usage} {} {file_cache} {}",
                limit.unwrap_or(0),
                printable(path)
            )?;
        }
        if let Some(Family { root, count }) = self.family {
            writeln!(f, "# family: {root} {count}")?;
        }
        if let Some(Descendants { count, largest, largest_bytes }) = self.descendants {
            writeln!(f, "# descendants: {count} {largest} {largest_bytes}")?;
        }
        for (key, text) in [("trim_refused", &self.trim_refused), ("malloc_ahead", &self.malloc_ahead)] {
            text.iter().try_for_each(|text| writeln!(f, "# {key}: {}", printable(text)))?;
        }
        for (name, value) in &self.settings {
            writeln!(f, "# setting: {name} {}", printable(value))?;
        }
        for (key, ranges) in [("locked", &self.locked), ("huge_pages", &self.huge)] {
            ranges.iter().try_for_each(|it| writeln!(f, "# {key}: {:#x} {:#x}", it.start, it.end))?;
        }
        self.shared.iter().try_for_each(|(start, pages)| writeln!(f, "# shared: {start:#x} {pages}"))
    }
}
