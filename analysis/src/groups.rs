//! Rows added up by size class and by arena.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fmt;

use dfwmalloc_cli::display::counted;
use dfwmalloc_protocol::dump::{GlibcArena, Metadata, PYTHON_ARENA, Packing, Row, Thread};

use crate::{RowView, Usage};

/// The number of bars in a histogram of fullness.
pub const FULLNESS_BINS: usize = 10;

/// A size class, or a kind of row that has none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Class {
    /// Control blocks with slots of this many bytes.
    Slots(u64),
    /// Regular allocations and the gaps between them.
    Regular,
    /// Unused control blocks.
    Unused,
    /// Python's pools with slots of this many bytes.
    Python(u64),
    /// Python's pools that serve no size.
    PythonUnused,
    /// The `G` rows of glibc's arenas. A row holds chunks of any size, so the next two share out their sum.
    Stretches,
    /// glibc's used chunks of this many bytes, with the free bytes that they pin. From 1 KiB on, up to a quarter more.
    Chunks(u64),
    /// The rest of glibc's arenas: pages with no used chunk.
    FreePages,
    /// glibc's chunks that have a mapping of their own.
    Mapped,
}

impl Class {
    /// The class of a row.
    pub fn of(row: &Row) -> Self {
        match row.packing {
            _ if row.is_python() && row.total == 0 => Self::PythonUnused,
            _ if row.is_python() => Self::Python(row.slot_size),
            Packing::Regular => Self::Regular,
            Packing::Unused => Self::Unused,
            Packing::Glibc => Self::Stretches,
            _ if row.total == 0 => Self::Unused,
            _ => Self::Slots(row.slot_size),
        }
    }

    /// The bytes in a slot, for a size class.
    pub fn slot_size(self) -> Option<u64> {
        if let Self::Slots(size) | Self::Python(size) | Self::Chunks(size) = self { Some(size) } else { None }
    }

    /// Where its bytes are, to follow "in": `the 48 B class`.
    pub fn place(self) -> String {
        match self {
            Self::Slots(size) => format!("the {size} B class"),
            Self::Regular => "regular allocations".into(),
            Self::Unused => "unused blocks".into(),
            Self::Python(size) => format!("Python's {size} B class"),
            Self::PythonUnused => "Python's unused pools".into(),
            Self::Stretches => "glibc's arenas".into(),
            Self::Chunks(_) => format!("the pages of {self} chunks"),
            Self::FreePages => "pages with no used chunk".into(),
            Self::Mapped => "mapped chunks".into(),
        }
    }

    /// Whether its rows are Python's pools.
    pub fn is_python(self) -> bool {
        matches!(self, Self::Python(_) | Self::PythonUnused)
    }
}

impl fmt::Display for Class {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Slots(size) => f.pad(&format!("{size} B")),
            Self::Regular => f.pad("regular"),
            Self::Unused => f.pad("unused blocks"),
            Self::Python(size) => f.pad(&format!("Python {size} B")),
            Self::PythonUnused => f.pad("Python unused"),
            Self::Stretches => f.pad("chunks"),
            Self::Chunks(size @ ..1024) => f.pad(&format!("{size} B")),
            Self::Chunks(from) => {
                let (unit, name) = [(1 << 30, "GiB"), (1 << 20, "MiB")]
                    .into_iter()
                    .find(|it| *from >= it.0)
                    .unwrap_or((1 << 10, "KiB"));
                let [from, to] =
                    [*from, from + (1 << (from.ilog2() - 2))].map(|size| size as f64 / unit as f64);
                f.pad(&format!("{from}-{to} {name}"))
            }
            Self::FreePages => f.pad("free pages"),
            Self::Mapped => f.pad("mapped chunks"),
        }
    }
}

/// All rows of one class.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ClassSummary {
    /// Which class.
    pub class: Class,
    /// Its rows, or for glibc's chunks their pages.
    pub blocks: u64,
    /// Slots that the program holds.
    pub used_slots: u64,
    /// All slots.
    pub total_slots: u64,
    /// Its bytes.
    pub usage: Usage,
    /// Blocks by their share of used slots: under 10%, under 20%, and so on. The last bin includes 100%.
    pub fullness: [u64; FULLNESS_BINS],
    /// The bytes of the blocks in each of those bins.
    pub usage_by_fullness: [Usage; FULLNESS_BINS],
}

impl ClassSummary {
    pub(crate) fn empty(class: Class) -> Self {
        let (usage, fullness, usage_by_fullness) = Default::default();
        Self { class, blocks: 0, used_slots: 0, total_slots: 0, usage, fullness, usage_by_fullness }
    }

    /// What `blocks` and `fullness` count.
    pub fn unit(&self) -> &'static str {
        match self.class {
            Class::Chunks(_) | Class::FreePages => "page",
            Class::Mapped => "chunk",
            _ => "block",
        }
    }
}

/// All rows of one arena.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Arena<'a> {
    /// The arena number.
    pub id: u32,
    /// The live threads that allocate from it.
    pub threads: Vec<&'a Thread>,
    /// Its rows.
    pub blocks: u64,
    /// Its bytes.
    pub usage: Usage,
    /// Whether its rows are Python's pools, and not `malloc`'s.
    pub is_python: bool,
    /// What else is known of it, if it is glibc's.
    pub glibc: Option<GlibcArena>,
}

impl Arena<'_> {
    /// Whose it is, where no thread can be named: `main, 2 threads`, or Python's.
    pub fn role(&self) -> Option<String> {
        let Some(GlibcArena { threads, .. }) = self.glibc else { return self.interpreter() };
        let threads = if threads == 0 { "no thread now".into() } else { counted(threads, "thread") };
        Some(if self.id == 0 { format!("main, {threads}") } else { threads })
    }

    /// For the rows of Python's pools, which interpreter they belong to.
    pub fn interpreter(&self) -> Option<String> {
        match self.id.checked_sub(PYTHON_ARENA).filter(|_| self.is_python)? {
            0 => Some("Python's pools".into()),
            number => Some(format!("Python's subinterpreter {number}")),
        }
    }
}

pub(crate) fn classes(rows: &[RowView<'_>], metadata: &Metadata) -> Vec<ClassSummary> {
    let mut classes = BTreeMap::new();
    for &RowView { row, usage, class, .. } in rows {
        let summary = classes.entry(class).or_insert_with(|| ClassSummary::empty(class));
        summary.blocks += 1;
        summary.used_slots += row.used;
        summary.total_slots += row.total;
        summary.usage += usage;
        let bin = ((row.used * FULLNESS_BINS as u64 / row.total.max(1)) as usize).min(FULLNESS_BINS - 1);
        summary.fullness[bin] += 1;
        summary.usage_by_fullness[bin] += usage;
    }
    let glibc = metadata.glibc.as_ref().filter(|glibc| !glibc.chunks.is_empty());
    let by_size = glibc.and_then(|it| {
        Some(crate::glibc::by_size(&classes.remove(&Class::Stretches)?, it, metadata.page_size))
    });
    let mut classes: Vec<_> = classes.into_values().chain(by_size.into_iter().flatten()).collect();
    classes.sort_by_key(|class| Reverse(class.usage.waste()));
    classes
}

pub(crate) fn arenas<'a>(rows: &[RowView<'_>], metadata: &'a Metadata) -> Vec<Arena<'a>> {
    let mut arenas = BTreeMap::new();
    for view in rows {
        let id = view.row.arena;
        let is_python = view.row.is_python();
        let glibc = || metadata.glibc.as_ref()?.arenas.get(&id).copied().filter(|_| !is_python);
        let empty = || Arena {
            id,
            is_python,
            glibc: glibc(),
            threads: Vec::new(),
            blocks: 0,
            usage: Usage::default(),
        };
        let arena = arenas.entry(id).or_insert_with(empty);
        arena.blocks += 1;
        arena.usage += view.usage;
    }
    for thread in &metadata.threads {
        if let Some(arena) = arenas.get_mut(&thread.arena) {
            arena.threads.push(thread);
        }
    }
    let mut arenas: Vec<_> = arenas.into_values().collect();
    arenas.sort_by_key(|arena| Reverse(arena.usage.waste()));
    arenas
}

pub(crate) fn largest_free_gap(rows: &[Row]) -> u64 {
    let is_gap = |row: &Row| row.packing == Packing::Regular && row.used == 0;
    let joined = |a: &Row, b: &Row| {
        is_gap(a) && is_gap(b) && a.end() == b.address && (a.arena, a.heap) == (b.arena, b.heap)
    };
    let gaps = rows.chunk_by(joined).filter(|run| is_gap(&run[0]));
    gaps.map(|run| run.iter().map(|row| row.size).sum()).max().unwrap_or(0)
}
