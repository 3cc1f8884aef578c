//! Sorts rows into a section for each arena, and within it a strip for each heap.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use dfwmalloc_analysis::{Analysis, Arena, Class, RowView, Usage};
use dfwmalloc_protocol::dump::Packing;

use crate::arguments::{Detail, Order};
use crate::wording::{arena_name, counted, thread_kinds};

/// With more arenas than this, the small ones fold into one section.
const UNFOLDED_ARENAS: usize = 8;
/// An arena is small unless it has this share of the resident or of the wasted bytes.
const NOTABLE_PERCENT: u64 = 3;
/// With more strips than this in a section, its heaps are not told apart.
const STRIP_LIMIT: usize = 16;

/// An arena, or all the small ones.
pub struct Section<'a> {
    pub name: String,
    pub usage: Usage,
    pub strips: Vec<Strip<'a>>,
}

/// The rows of one heap that are drawn alike, or those of many arenas with a tile for each arena.
pub struct Strip<'a> {
    pub heap: Option<u32>,
    /// The size of its largest control block, or none for regular allocations and glibc's chunks.
    pub block_size: Option<u64>,
    pub rows: Vec<&'a RowView<'a>>,
    /// The bytes that take up room in the map.
    pub drawn_bytes: u64,
    /// The rows that take up room, and their slots.
    pub drawn_rows: u64,
    pub drawn_slots: u64,
    pub most_slots: u64,
    /// If it has a tile for each arena, those arenas.
    pub arenas: BTreeMap<u32, &'a Arena<'a>>,
    /// A row with more absent bytes than this is drawn without them.
    absent_limit: u64,
}

impl Strip<'_> {
    pub fn is_folded(&self) -> bool {
        !self.arenas.is_empty()
    }

    /// Whether its rows are stretches of glibc's heap, which have no blocks to be drawn as squares.
    pub fn has_chunks(&self) -> bool {
        !self.is_folded() && self.rows.first().is_some_and(|view| view.class == Class::Stretches)
    }

    /// Whether a row is a regular allocation so large and so little resident that it would crowd out the rest.
    pub fn shortens(&self, view: &RowView<'_>) -> bool {
        view.row.packing == Packing::Regular
            && view.usage.absent() > self.absent_limit.max(view.usage.resident())
    }

    pub fn drawn_size(&self, view: &RowView<'_>) -> u64 {
        match self.block_size {
            _ if is_vacant(view) => 0,
            Some(size) => size,
            None if self.shortens(view) => view.usage.resident(),
            None => view.row.size,
        }
    }
}

/// Whether a row is mere address space: nothing in it is used or resident.
pub fn is_vacant(view: &RowView<'_>) -> bool {
    view.row.used == 0 && view.usage.resident() == 0
}

/// The size of a row that is drawn as a square. Regular allocations and glibc's chunks are drawn in lines.
pub fn block_size(view: &RowView<'_>) -> Option<u64> {
    (!matches!(view.row.packing, Packing::Regular | Packing::Glibc)).then_some(view.row.size)
}

/// Neighbouring slots of glibc's heap are drawn as one, so a page takes few cells.
fn cells_of_slots(view: &RowView<'_>) -> u64 {
    if view.class == Class::Stretches { view.row.total / 16 } else { view.row.total }
}

pub fn usage_of(rows: &[&RowView<'_>]) -> Usage {
    rows.iter().map(|view| view.usage).sum()
}

pub fn of<'a>(
    analysis: &'a Analysis<'a>,
    rows: Vec<&'a RowView<'a>>,
    order: Order,
    detail: Detail,
) -> Vec<Section<'a>> {
    let whole = usage_of(&rows);
    let mut by_arena: BTreeMap<u32, Vec<_>> = BTreeMap::new();
    rows.iter().for_each(|&view| by_arena.entry(view.row.arena).or_default().push(view));
    let mut arenas: Vec<_> = by_arena.into_iter().map(|(id, rows)| (id, usage_of(&rows), rows)).collect();
    let mut small = Vec::new();
    if arenas.len() > UNFOLDED_ARENAS {
        let share = |part: u64, whole: u64| u128::from(part) * 10_000 / u128::from(whole.max(1));
        let weight = |usage: &Usage| {
            share(usage.resident(), whole.resident()).max(share(usage.waste(), whole.waste()))
        };
        arenas.sort_by_key(|(_, usage, _)| Reverse(weight(usage)));
        let notable =
            arenas.partition_point(|(_, usage, _)| weight(usage) >= u128::from(NOTABLE_PERCENT) * 100);
        small = arenas.split_off(notable.min(UNFOLDED_ARENAS - 1));
    }
    match order {
        Order::Address => arenas.sort_by_key(|(id, ..)| *id),
        Order::Waste => arenas.sort_by_key(|(id, usage, _)| (Reverse(usage.waste()), *id)),
    }
    let absent_limit = (whole.resident() / 8).max(256 << 10);
    let section = |name, rows: Vec<_>| Section {
        name,
        usage: usage_of(&rows),
        strips: strips(rows, order, absent_limit),
    };
    let by_id: BTreeMap<_, _> = analysis.arenas.iter().map(|arena| (arena.id, arena)).collect();
    let mut sections: Vec<_> =
        arenas.into_iter().map(|(id, _, rows)| section(arena_name(by_id[&id]), rows)).collect();
    if small.is_empty() {
        return sections;
    }
    small.sort_by_key(|(id, usage, _)| (Reverse(usage.waste()), *id));
    let arenas: BTreeMap<_, _> = small.iter().map(|(id, ..)| (*id, by_id[id])).collect();
    let count = counted(small.len() as u64, if sections.is_empty() { "arena" } else { "smaller arena" });
    let name = format!("{count}, together{}", thread_kinds(arenas.values().copied()));
    let rows: Vec<_> = small.into_iter().flat_map(|(.., rows)| rows).collect();
    sections.push(if detail == Detail::Auto { folded(name, rows, arenas) } else { section(name, rows) });
    sections
}

/// Thousands of small blocks from different threads make only noise, so each arena becomes one tile.
fn folded<'a>(name: String, rows: Vec<&'a RowView<'a>>, arenas: BTreeMap<u32, &'a Arena<'a>>) -> Section<'a> {
    let usage = usage_of(&rows);
    let strip = Strip {
        heap: None,
        block_size: None,
        rows,
        drawn_bytes: usage.resident(),
        drawn_rows: arenas.len() as u64,
        drawn_slots: 0,
        most_slots: 0,
        arenas,
        absent_limit: 0,
    };
    Section { name, usage, strips: vec![strip] }
}

fn strips<'a>(mut rows: Vec<&'a RowView<'a>>, order: Order, absent_limit: u64) -> Vec<Strip<'a>> {
    match order {
        Order::Address => rows.sort_by_key(|view| view.row.address),
        Order::Waste => {
            rows.sort_by_key(|view| (Reverse(view.usage.waste()), is_vacant(view), view.row.address))
        }
    }
    let shape = |view: &RowView<'_>| block_size(view).map(u64::next_power_of_two);
    let by_heap =
        BTreeSet::from_iter(rows.iter().map(|view| (view.row.heap, shape(view)))).len() <= STRIP_LIMIT;
    let mut strips: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for view in rows {
        strips.entry((by_heap.then_some(view.row.heap), shape(view))).or_default().push(view);
    }
    let strip = |((heap, shape), rows): ((_, Option<u64>), Vec<&'a RowView<'a>>)| {
        let drawn = || rows.iter().filter(|view| !is_vacant(view));
        let mut strip = Strip {
            heap,
            block_size: shape.and(rows.iter().map(|view| view.row.size).max()),
            drawn_bytes: 0,
            drawn_rows: drawn().count() as u64,
            drawn_slots: drawn().map(|view| cells_of_slots(view)).sum(),
            most_slots: drawn().map(|view| view.row.total).max().unwrap_or(0),
            arenas: BTreeMap::new(),
            absent_limit,
            rows,
        };
        strip.drawn_bytes = strip.rows.iter().map(|view| strip.drawn_size(view)).sum();
        strip
    };
    strips.into_iter().map(strip).collect()
}
