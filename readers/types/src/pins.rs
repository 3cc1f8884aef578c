//! Which used bytes keep which free ones resident.
//!
//! A page's pinned free bytes are shared among the used bytes on it. A page with none is kept for the sake of its
//! control block or pool, and is shared among the used bytes of that. Python's free pools are kept for the sake of
//! their arena, and any pool in use would do that alone, so those share them equally.

use std::ops::Range;

use dfwmalloc_analysis::{Analysis, RowView, Usage};
use dfwmalloc_protocol::dump::Packing;
use dfwmalloc_walker::PAGE;

use crate::blocks::{self, Block, Outline};

pub struct Pins<'a> {
    rows: &'a [RowView<'a>],
    /// For each row, what each of its used bytes pins on pages that have none.
    afar: Vec<f64>,
    /// The row that the last search found.
    recent: usize,
}

/// What each used byte pins, for blocks that start on one page.
#[derive(Clone, Copy)]
pub struct Rates {
    page_end: u64,
    on_page: f64,
    /// Where the last block's last page starts, if that is another.
    tail_start: u64,
    on_tail: f64,
    afar: f64,
}

impl Rates {
    /// What the bytes of a block pin. Between its first and last pages nothing is free.
    pub fn of(&self, block: &Block) -> f64 {
        let on_page = block.end().min(self.page_end) - block.start;
        let on_tail = block.end().saturating_sub(self.tail_start);
        on_page as f64 * self.on_page + on_tail as f64 * self.on_tail + block.size as f64 * self.afar
    }

    /// The same for all the blocks, which have `live` bytes.
    pub fn of_all(&self, last: &Block, live: u64) -> f64 {
        (live - last.size) as f64 * (self.on_page + self.afar) + self.of(last)
    }
}

impl<'a> Pins<'a> {
    pub fn new(analysis: &'a Analysis<'a>, python_arenas: &[Range<u64>]) -> Self {
        let rows = &analysis.rows[..];
        let mut pins = Self { rows, afar: vec![0.0; rows.len()], recent: 0 };
        for (index, view) in rows.iter().enumerate() {
            // One that lies within a page has a used byte on it.
            if blocks::shows_blocks(view.row) && view.usage.free_pinned > 0 && view.row.size > PAGE {
                pins.afar[index] = on_empty_pages(view) as f64 / view.usage.live as f64;
            }
        }
        for arena in python_arenas {
            let from = |address: u64| rows.partition_point(|view| view.row.address < address);
            let indices = from(arena.start)..from(arena.end);
            let free = rows[indices.clone()].iter().filter(|view| view.row.used == 0);
            let (pools, bytes) = free
                .fold((indices.len(), 0), |(pools, bytes), view| (pools - 1, bytes + view.usage.free_pinned));
            for index in indices.filter(|&index| rows[index].row.used > 0) {
                pins.afar[index] += bytes as f64 / pools as f64 / rows[index].usage.live as f64;
            }
        }
        pins
    }

    /// About how many pages have a block starting on them, and the bytes that those blocks hold and pin. A large
    /// allocation costs one read whatever its size, and is left out.
    pub fn extent(&self) -> (u64, f64) {
        let rows = self.rows.iter().zip(&self.afar);
        let small = rows.filter(|(view, _)| view.row.used > 0 && view.row.packing != Packing::Regular);
        small.fold((0, 0.0), |(pages, bytes), (RowView { row, usage, .. }, afar)| {
            let own = (usage.used + usage.free_pinned) as f64;
            let all = own.max(usage.live as f64 * (1.0 + afar));
            (pages + (own as u64).div_ceil(PAGE).min(row.used), bytes + all)
        })
    }

    pub fn rates(&mut self, blocks: &Outline) -> Rates {
        let (page, end) = (blocks.first.start / PAGE, blocks.last.end());
        let afar = self.row_from(blocks.first.start);
        let afar = self.afar.get(afar).copied().unwrap_or(0.0);
        let (on_page, last_page) = (self.rate(page), (end - 1) / PAGE);
        let (tail_start, on_tail) =
            if last_page > page { (last_page * PAGE, self.rate(last_page)) } else { (end, 0.0) };
        Rates { page_end: (page + 1) * PAGE, on_page, tail_start, on_tail, afar }
    }

    /// Whether the dump has the page of an address as resident.
    pub fn is_resident(&mut self, address: u64) -> bool {
        let row =
            self.rows.get(self.row_from(address)).map(|view| view.row).filter(|row| row.address <= address);
        row.is_some_and(|row| {
            row.resident_mask.as_ref().is_some_and(|it| it.get(address / PAGE - row.address / PAGE))
        })
    }

    fn rate(&mut self, page: u64) -> f64 {
        let addresses = page * PAGE..(page + 1) * PAGE;
        let rows = self.rows[self.row_from(addresses.start)..]
            .iter()
            .take_while(|it| it.row.address < addresses.end);
        if rows.clone().all(|view| view.usage.free_pinned == 0) {
            return 0.0;
        }
        let usage: Usage = rows.map(|view| view.usage_in(addresses.clone())).sum();
        usage.free_pinned as f64 / usage.live.max(1) as f64
    }

    /// The first row that ends after an address.
    fn row_from(&mut self, address: u64) -> usize {
        let holds = |index: &usize| {
            self.rows.get(*index).is_some_and(|view| (view.row.address..view.row.end()).contains(&address))
        };
        let near = [self.recent, self.recent + 1].into_iter().find(holds);
        self.recent = near.unwrap_or_else(|| self.rows.partition_point(|view| view.row.end() <= address));
        self.recent
    }
}

fn on_empty_pages(view: &RowView<'_>) -> u64 {
    let pages = view.row.pages(PAGE).map(|page| view.usage_in(page * PAGE..(page + 1) * PAGE));
    pages.filter(|usage| usage.live == 0).map(|usage| usage.free_pinned).sum()
}
