//! Packs one dump for the viewer. `viewer/frame.js` is the other half.

use std::collections::BTreeMap;
use std::ops::Range;

use base64::Engine;
use dfwmalloc_analysis::{Analysis, Class, Ranking, RowView, Sites, Usage};
use dfwmalloc_cli::display::shorten;
use dfwmalloc_protocol::dump::{Mask, Metadata, Packing, Row};
use serde_json::{Value, json};

use crate::Arguments;
use crate::map::{block_size, is_vacant};
use crate::palette::{layers, ledger_parts};
use crate::wording::{self, TEXT_LIMIT};

/// The most call sites and the deepest stack that a frame lists.
const SITE_LIMIT: usize = 500;
const STACK_LIMIT: usize = 128;

/// An arena, a heap, and the size of its control blocks or 0 for regular allocations and glibc's chunks.
type StripKey = (u32, u32, u64);

/// The addresses that take up room in any frame, by strip. The viewer lays out these and not the rows, so a
/// block keeps its place as the time slider moves.
#[derive(Default)]
pub struct Extents(BTreeMap<StripKey, (usize, Vec<Range<u64>>)>);

impl Extents {
    /// Notes a row, and returns the number of its strip.
    fn add(&mut self, view: &RowView<'_>, page_size: u64) -> usize {
        let (row, count) = (view.row, self.0.len());
        let key = (row.arena, row.heap, block_size(view).unwrap_or(0));
        let (number, ranges) = self.0.entry(key).or_insert((count, Vec::new()));
        let end = row.address + drawn_size(view, page_size);
        match ranges.last_mut() {
            _ if end == row.address => {}
            Some(last) if last.end == row.address => last.end = end,
            _ => ranges.push(row.address..end),
        }
        *number
    }

    pub fn into_json(self) -> Value {
        let strip = |((arena, heap, block_size), (number, mut ranges)): (
            StripKey,
            (usize, Vec<Range<u64>>),
        )| {
            ranges.sort_unstable_by_key(|range| range.start);
            ranges.dedup_by(|next, kept| {
                let touches = next.start <= kept.end;
                kept.end = if touches { kept.end.max(next.end) } else { kept.end };
                touches
            });
            // Addresses are strings because JavaScript's numbers have only 53 bits.
            let ranges =
                ranges.iter().map(|range| json!([format!("{:#x}", range.start), range.end - range.start]));
            json!({ "number": number, "arena": arena, "heap": heap, "blockSize": block_size, "ranges": Vec::from_iter(ranges) })
        };
        self.0.into_iter().map(strip).collect()
    }
}

/// A vacant row takes no room, and a long absent end of a regular allocation is left off.
fn drawn_size(view: &RowView<'_>, page_size: u64) -> u64 {
    let row = view.row;
    match &row.resident_mask {
        _ if is_vacant(view) => 0,
        Some(mask) if row.packing == Packing::Regular => row.size.min((mask.bit_length() + 256) * page_size),
        _ => row.size,
    }
}

pub fn pack(analysis: &Analysis<'_>, arguments: &Arguments, extents: &mut Extents) -> Value {
    let (metadata, ledger) = (analysis.dump.metadata(), &analysis.ledger);
    let rows = arguments.selection.rows(analysis);
    let class_numbers: BTreeMap<Class, usize> =
        analysis.classes.iter().map(|class| class.class).zip(0..).collect();
    let mut packed = Vec::new();
    for view in &rows {
        let strip = extents.add(view, metadata.page_size);
        pack_row(
            &mut packed,
            view,
            strip,
            class_numbers.get(&view.class).copied().unwrap_or(class_numbers.len()),
        );
        if view.class == Class::Stretches {
            pack_mask(&mut packed, &kept_pages(view, metadata.page_size));
        }
    }
    let samples = pack_samples(&mut packed, metadata, &rows);
    let classes = analysis.classes.iter().map(|class| {
        json!({ "name": class.class.to_string(), "waste": class.usage.waste(), "resident": class.usage.resident(),
                "blocks": wording::counted(class.blocks, class.unit()),
                "hasRows": !matches!(class.class, Class::Chunks(_) | Class::FreePages),
                "bars": class.usage_by_fullness.map(resident_layers) })
    });
    let arenas = analysis.arenas.iter().map(|arena| {
        json!({ "id": arena.id, "name": wording::arena_name(arena), "waste": arena.usage.waste(),
                "resident": arena.usage.resident() })
    });
    json!({
        "title": wording::title(metadata, arguments.title.as_deref()),
        "subtitle": wording::subtitle(analysis, arguments.title.is_some()),
        "time": metadata.time.as_deref().map(|time| shorten(time, 40)),
        "finding": wording::findings(analysis, &analysis.diagnosis()).join(" "),
        "caveats": analysis.caveats(),
        "resident": analysis.balance.resident(),
        "used": ledger.used,
        "waste": ledger.waste(),
        "ledger": ledger_parts(&analysis.balance).map(|(paint, bytes)| json!([paint.class(), bytes])),
        "classes": Vec::from_iter(classes),
        "arenas": Vec::from_iter(arenas),
        "sites": analysis.sites_by(Some(Ranking::Pinned)).map(|sites| describe_sites(&sites, analysis)),
        "types": super::types::describe(analysis),
        "isGlibc": metadata.glibc.is_some(),
        "pageSize": metadata.page_size,
        "rows": rows.len(),
        "samples": samples,
        "packed": base64::engine::general_purpose::STANDARD.encode(packed),
    })
}

/// The pages of a `G` row that are pinned although no chunk on them is used.
fn kept_pages(view: &RowView<'_>, page_size: u64) -> Mask {
    let pages = view.row.pages(page_size).map(|page| view.usage_in(page * page_size..(page + 1) * page_size));
    pages.map(|usage| usage.live == 0 && usage.free_pinned > 0).collect()
}

/// The first four of `LAYERS` in the script.
fn resident_layers(usage: Usage) -> Vec<u64> {
    layers(&usage)[..4].iter().map(|layer| layer.1).collect()
}

/// The fields in the order of `ROW_FIELDS` in the script, then the two masks.
fn pack_row(out: &mut Vec<u8>, view: &RowView<'_>, strip: usize, class: usize) {
    let (row, usage) = (view.row, view.usage);
    let Row { address, size, slot_size, used, freed, total, management, .. } = *row;
    let place = [strip as u64, class as u64, address >> 32, address & 0xffff_ffff, row.packing as u64];
    let pinned_edges = [address, row.end() - 1].map(|address| u64::from(view.is_pinned(address)));
    let figures = [usage.live, usage.used, usage.free_pinned, usage.free_releasable, usage.management];
    let shape = [size, slot_size, used, freed, total, management, u64::from(row.resident_mask.is_some())];
    [&place[..], &shape, &pinned_edges, &figures]
        .concat()
        .into_iter()
        .for_each(|number| pack_number(out, number));
    pack_mask(out, &row.used_mask);
    pack_mask(out, row.resident_mask.as_ref().unwrap_or(&Mask::default()));
}

/// The samples that lie in a used slot of a shown row, in the order of `SAMPLE_FIELDS`. Returns their number.
fn pack_samples(out: &mut Vec<u8>, metadata: &Metadata, rows: &[&RowView<'_>]) -> usize {
    let located = metadata.samples.iter().filter_map(|sample| {
        let index = rows.partition_point(|view| view.row.end() <= sample.address);
        let row = rows.get(index)?.row;
        let slot = row.slot_at(sample.address).filter(|&slot| row.used_mask.get(slot))?;
        Some([
            index as u64,
            slot,
            sample.site >> 32,
            sample.site & 0xffff_ffff,
            sample.requested,
            sample.age_ms,
        ])
    });
    let mut samples: Vec<_> = located.collect();
    samples.sort_unstable();
    samples.iter().flatten().for_each(|&number| pack_number(out, number));
    samples.len()
}

/// Seven bits to a byte, the lowest first.
fn pack_number(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

/// The length in bytes, then each byte. One that is all clear or all set is followed by how often it repeats.
fn pack_mask(out: &mut Vec<u8>, mask: &Mask) {
    let length = mask.bit_length().div_ceil(8);
    pack_number(out, length);
    let bytes: Vec<u8> =
        mask.words().iter().flat_map(|word| word.to_le_bytes()).take(length as usize).collect();
    let is_plain = |byte: u8| byte == 0 || byte == 0xff;
    for run in bytes.chunk_by(|&a, &b| a == b && is_plain(a)) {
        out.push(run[0]);
        if is_plain(run[0]) {
            pack_number(out, run.len() as u64);
        }
    }
}

fn describe_sites(sites: &Sites, analysis: &Analysis<'_>) -> Value {
    let ranked = sites.ranked.iter().take(SITE_LIMIT).map(|site| {
        let frames = site.frames(analysis.dump.metadata());
        let (name, summary) = (wording::site_name(&frames), wording::site_summary(site, analysis));
        let frames = frames.iter().take(STACK_LIMIT).map(|frame| shorten(frame, TEXT_LIMIT));
        let key = format!("{}:{}", site.id >> 32, site.id & 0xffff_ffff);
        json!({ "key": key, "name": name, "pinned": site.pinned.bytes, "summary": summary, "frames": Vec::from_iter(frames) })
    });
    json!({ "ranked": Vec::from_iter(ranked), "count": sites.ranked.len(), "unattributed": sites.unattributed })
}
