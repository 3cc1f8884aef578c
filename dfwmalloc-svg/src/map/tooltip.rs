//! What a tile says when the pointer rests on it.

use dfwmalloc_analysis::{Class, RowView};
use dfwmalloc_cli::display::{Bytes, Count};
use dfwmalloc_protocol::dump::Packing;

use super::sections::Strip;
use super::tiles::{Kind, Tile};
use crate::wording::{arena_name, counted, round_size, waste_of};

pub fn of(tile: &Tile<'_>, strip: &Strip<'_>) -> Vec<String> {
    let (row, usage) = (tile.rows[0].row, tile.usage());
    let start = tile.rows.iter().map(|view| view.row.address).min().unwrap_or(0);
    let end = tile.rows.iter().map(|view| view.row.end()).max().unwrap_or(0);
    let is_one_arena = tile.rows.iter().all(|view| view.row.arena == row.arena);
    let arena = if is_one_arena { format!("arena {}", row.arena) } else { "several arenas".into() };
    let blocks = match tile.rows[0].class {
        Class::Stretches => format!("{} of heap", round_size(usage.size)),
        Class::Mapped => counted(tile.rows.len() as u64, "mapped chunk"),
        _ => counted(tile.rows.len() as u64, "block"),
    };
    let range = || format!("{blocks} in {start:#x}-{end:#x}, {arena}");
    match tile.kind {
        Kind::Arena if is_one_arena => vec![arena_name(strip.arenas[&row.arena]), waste_of(&usage), blocks],
        _ if tile.rows.len() == 1 => {
            vec![format!("{start:#x}, {arena}, heap {}", row.heap), contents(tile.rows[0]), waste_of(&usage)]
        }
        Kind::Gap => vec![range(), format!("{}, empty and not resident", Bytes(usage.size))],
        _ => {
            let worst = tile.rows.iter().rev().max_by_key(|view| view.usage.waste()).unwrap_or(&tile.rows[0]);
            let most = format!("most at {:#x} ({})", worst.row.address, worst.class);
            [range(), waste_of(&usage)].into_iter().chain((usage.waste() > 0).then_some(most)).collect()
        }
    }
}

fn contents(&RowView { row, class, usage, .. }: &RowView<'_>) -> String {
    let size = round_size(row.size);
    match class {
        Class::Stretches => format!(
            "{size} of heap: {} in used chunks, {} for malloc_trim to return",
            Bytes(usage.live),
            Bytes(usage.free_releasable)
        ),
        Class::Mapped => format!("mapped chunk of {size}"),
        Class::Regular if row.used > 0 => format!("regular allocation of {size}"),
        Class::Regular => format!("free gap of {size}"),
        Class::Unused => format!("unused block of {size}"),
        Class::PythonUnused => format!("unused Python pool of {size}"),
        class => format!(
            "{size} {} of {} × {class}: {} used, {} freed",
            if row.packing == Packing::Crypto { "crypto block" } else { "block" },
            Count(row.total),
            Count(row.used),
            Count(row.freed),
        ),
    }
}
