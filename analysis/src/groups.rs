//! Rows added up by size class and by arena.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fmt;

use dfwmalloc_protocol::dump::{PYTHON_ARENA, Packing, Row, Thread};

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
}

impl Class {
    /// The class of a row.
    pub fn of(row: &Row) -> Self {
        match row.packing {
            _ if row.is_python() && row.total == 0 => Self::PythonUnused,
            _ if row.is_python() => Self::Python(row.slot_size),
            Packing::Regular => Self::Regular,
            Packing::Unused => Self::Unused,
            _ if row.total == 0 => Self::Unused,
            _ => Self::Slots(row.slot_size),
        }
    }

    /// The bytes in a slot, for a size class.
    pub fn slot_size(self) -> Option<u64> {
        if let Self::Slots(size) | Self::Python(size) = self { Some(size) } else { None }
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
        }
    }
}

/// All rows of one class.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ClassSummary {
    /// Which class.
    pub class: Class,
    /// Its rows.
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
}

impl Arena<'_> {
    /// For the rows of Python's pools, which interpreter they belong to.
    pub fn interpreter(&self) -> Option<String> {
        match self.id.checked_sub(PYTHON_ARENA).filter(|_| self.is_python)? {
            0 => Some("Python's pools".into()),
            number => Some(format!("Python's subinterpreter {number}")),
        }
    }
}

pub(crate) fn classes(rows: &[RowView<'_>]) -> Vec<ClassSummary> {
    let mut classes = BTreeMap::new();
    for &RowView { row, usage, .. } in rows {
        let class = Class::of(row);
        let summary = classes.entry(class).or_insert_with(|| ClassSummary {
            class,
            blocks: 0,
            used_slots: 0,
            total_slots: 0,
            usage: Usage::default(),
            fullness: [0; FULLNESS_BINS],
            usage_by_fullness: Default::default(),
        });
        summary.blocks += 1;
        summary.used_slots += row.used;
        summary.total_slots += row.total;
        summary.usage += usage;
        let bin = ((row.used * FULLNESS_BINS as u64 / row.total.max(1)) as usize).min(FULLNESS_BINS - 1);
        summary.fullness[bin] += 1;
        summary.usage_by_fullness[bin] += usage;
    }
    let mut classes: Vec<_> = classes.into_values().collect();
    classes.sort_by_key(|class| Reverse(class.usage.waste()));
    classes
}

pub(crate) fn arenas<'a>(rows: &[RowView<'_>], threads: &'a [Thread]) -> Vec<Arena<'a>> {
    let mut arenas = BTreeMap::new();
    for view in rows {
        let id = view.row.arena;
        let is_python = view.row.is_python();
        let empty = || Arena { id, is_python, threads: Vec::new(), blocks: 0, usage: Usage::default() };
        let arena = arenas.entry(id).or_insert_with(empty);
        arena.blocks += 1;
        arena.usage += view.usage;
    }
    for thread in threads {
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
