//! Fills a tile: with slots, with pages, or with layers in proportion to its bytes.

use std::collections::BTreeSet;
use std::ops::Range;

use dfwmalloc_analysis::{Class, RowView, Usage};
use dfwmalloc_cli::display::{Count, Percent};
use dfwmalloc_protocol::dump::Packing;
use svg::Node;
use svg::node::element::Group;

use super::legend::Mark;
use super::scale::{LEAST_PAGE_OF_CHUNKS, Level, Scale};
use super::sections::Strip;
use super::tiles::{GAP_WIDTH, Kind, Tile, Tiles};
use super::tooltip;
use crate::canvas::{Ink, Rect, SMALL, label, with_tooltip};
use crate::palette::{BACKGROUND, Paint, layers};

/// Draws tiles, and notes what the legend must explain.
pub struct Painter {
    pub scale: Scale,
    pub marked_address: Option<u64>,
    pub paints: BTreeSet<Paint>,
    pub marks: BTreeSet<Mark>,
}

/// What a tile holds.
#[derive(Default)]
struct Drawing {
    ink: Ink,
    /// What lies on top of the ink.
    dots: Ink,
    marks: Vec<(Mark, Rect)>,
}

impl Painter {
    pub fn tile(&mut self, tile: &Tile<'_>, pieces: &[Rect], strip: &Tiles<'_>) -> Group {
        let mut group = with_tooltip(&tooltip::of(tile, strip.strip)).set("class", "tile");
        let (mut drawing, view) = (Drawing::default(), tile.rows[0]);
        match tile.kind {
            Kind::Gap => drawing.marks.push((Mark::Collapsed, pieces[0])),
            Kind::Group => pieces.iter().for_each(|&piece| fill_group(&mut drawing.ink, tile, piece)),
            Kind::Arena => {
                pieces.iter().for_each(|&piece| drawing.ink.stack(&layers(&tile.usage())[..4], piece))
            }
            Kind::Shortened => fill_shortened(&mut drawing, view, pieces),
            Kind::Block => {
                if matches!(self.scale.level, Level::Slots | Level::Pages) && pieces[0].height >= 16.0 {
                    // The tooltip must also show between the cells.
                    pieces.iter().for_each(|piece| group.append(piece.filled(BACKGROUND)));
                }
                self.fill_block(&mut drawing, view, pieces);
            }
        }
        if tile.rows.iter().any(|view| view.row.packing == Packing::Crypto) {
            drawing.marks.push((Mark::Crypto, pieces[0]));
        }
        drawing.ink.pour(&mut group, &mut self.paints);
        drawing.dots.pour(&mut group, &mut self.paints);
        for (mark, rect) in drawing.marks {
            self.marks.insert(mark);
            group.append(mark.draw(rect));
        }
        if strip.has_captions() {
            group.append(label(
                &caption(tile, strip.strip, pieces[0].width),
                pieces[0].x,
                pieces[0].bottom() + 11.0,
                SMALL,
            ));
        }
        group
    }

    fn fill_block(&self, drawing: &mut Drawing, view: &RowView<'_>, pieces: &[Rect]) {
        let (row, page_size) = (view.row, self.scale.page_size);
        let pages = row.pages(page_size);
        let length: f64 = pieces.iter().map(|piece| piece.width).sum();
        let page_area = length * pieces[0].height / (pages.end - pages.start) as f64;
        match (self.scale.level, Class::of(row)) {
            (Level::Slots, Class::Slots(_) | Class::Python(_)) => self.fill_slots(drawing, view, pieces[0]),
            (Level::Slots | Level::Pages, _) if page_area >= 3.0 => {
                let page_at =
                    |x: f64| pages.start + ((pages.end - pages.start) as f64 * x / length).round() as u64;
                let mut x = 0.0;
                for &piece in pieces {
                    self.fill_pages(drawing, view, page_at(x)..page_at(x + piece.width), piece);
                    x += piece.width;
                }
            }
            _ => pieces.iter().for_each(|&piece| drawing.ink.stack(&self.layers(view, &view.usage), piece)),
        }
    }

    /// The layers of part of a row, with free bytes named as finely as the level allows.
    fn layers(&self, view: &RowView<'_>, usage: &Usage) -> [(Paint, u64); 6] {
        layers(usage).map(|(paint, bytes)| match paint {
            Paint::Pinned | Paint::Releasable if view.class == Class::Unused => (Paint::Unused, bytes),
            Paint::Pinned | Paint::Releasable
                if self.scale.level == Level::Slots && view.class != Class::Stretches =>
            {
                (Paint::Freed, bytes)
            }
            _ => (paint, bytes),
        })
    }

    fn shows_chunks(&self, view: &RowView<'_>) -> bool {
        let Scale { level, side, .. } = self.scale;
        view.class == Class::Stretches && level == Level::Slots && side >= LEAST_PAGE_OF_CHUNKS
    }

    fn fill_pages(&self, drawing: &mut Drawing, view: &RowView<'_>, pages: Range<u64>, rect: Rect) {
        let (count, page_size) = (pages.end - pages.start, self.scale.page_size);
        let gap = if count > 1 && rect.width * rect.height >= 60.0 * count as f64 { 1.0 } else { 0.0 };
        for (page, cell) in pages.zip(grid(count, rect)) {
            let bytes = page * page_size..(page + 1) * page_size;
            let layers = self.layers(view, &view.usage_in(bytes.clone()));
            match layers {
                _ if self.shows_chunks(view) => fill_chunks(&mut drawing.ink, view, &bytes, cell.shrunk(gap)),
                // Survivors show as a dot in the page that they pin.
                [(used, held @ 1..), (_, 0), (free, pinned @ 1..), (_, 0), (_, 0), (_, 0)] => {
                    drawing.ink.fill(free, cell.shrunk(gap));
                    drawing.dots.fill(used, cell.shrunk(gap).middle(held as f64 / (held + pinned) as f64));
                }
                _ => drawing.ink.stack(&layers, cell.shrunk(gap)),
            }
            self.mark(drawing, &bytes, cell.shrunk(gap));
        }
    }

    /// Where slots fit a page well, each page is a square of its own, which shows what a survivor pins.
    fn fill_slots(&self, drawing: &mut Drawing, view: &RowView<'_>, rect: Rect) {
        let (row, page_size) = (view.row, self.scale.page_size);
        let is_paged = (row.slot_size * 16 <= page_size || page_size.is_multiple_of(row.slot_size * 4))
            && row.size > page_size
            && (row.address | row.size) % page_size == 0;
        if !is_paged {
            return self.fill_lines(drawing, view, row.address..row.end(), rect);
        }
        let pages = row.pages(page_size);
        for (page, cell) in pages.clone().zip(grid(pages.end - pages.start, rect)) {
            let bytes = boundary(view, page * page_size)..boundary(view, (page + 1) * page_size);
            self.fill_lines(drawing, view, bytes, cell.shrunk(1.0));
        }
    }

    /// Sets the slots of a range in lines that each fill the width. No slot is split.
    fn fill_lines(&self, drawing: &mut Drawing, view: &RowView<'_>, bytes: Range<u64>, rect: Rect) {
        let (row, size) = (view.row, bytes.end - bytes.start);
        let slots = (size as f64 / row.slot_size as f64).max(1.0);
        let lines = match size / row.slot_size {
            // These make a plain grid.
            count if count.is_power_of_two() => 1 << (count.ilog2() / 2),
            _ => slots.sqrt().round() as u64,
        };
        let gap = if rect.width * rect.height >= 11.0 * slots { 1.0 } else { 0.0 };
        let line_start = |line: u64| {
            if line == lines { bytes.end } else { boundary(view, bytes.start + size * line / lines) }
        };
        for line in 0..lines {
            let (start, end) = (line_start(line), line_start(line + 1));
            let (top, bottom) = edges_of_line(rect, line, lines);
            let (mut address, mut x) = (start, rect.x);
            while address < end {
                let next = match row.slot_at(address) {
                    Some(slot) => row.slot_address(slot + 1),
                    None if address < row.slot_address(0) => row.slot_address(0).min(end),
                    None => end,
                };
                // A header stays visible however small it is.
                let right =
                    cut(rect.x, rect.width, next - start, end - start).max(x + 1.0 + gap).min(rect.right());
                let cell = Rect::new(x, top, right - x, bottom - top).shrunk(gap);
                fill_slot(&mut drawing.ink, view, address..next, cell);
                self.mark(drawing, &(address..next), cell);
                (address, x) = (next, right);
            }
        }
    }

    fn mark(&self, drawing: &mut Drawing, bytes: &Range<u64>, cell: Rect) {
        if self.marked_address.is_some_and(|address| bytes.contains(&address)) {
            drawing.marks.push((Mark::Address, cell));
        }
    }
}

/// The slot boundary nearest to an address, or the address itself outside the slots.
fn boundary(view: &RowView<'_>, address: u64) -> u64 {
    let row = view.row;
    match row.slot_at(address) {
        Some(slot) if (address - row.slot_address(slot)) * 2 > row.slot_size => row.slot_address(slot + 1),
        Some(slot) => row.slot_address(slot),
        None => address,
    }
}

/// The pixel at `part / whole` of a length.
fn cut(start: f64, length: f64, part: u64, whole: u64) -> f64 {
    (start + length * part as f64 / whole as f64).round()
}

fn edges_of_line(rect: Rect, line: u64, lines: u64) -> (f64, f64) {
    (cut(rect.y, rect.height, line, lines), cut(rect.y, rect.height, line + 1, lines))
}

/// Cells in reading order, about square, that fill a rectangle.
fn grid(count: u64, rect: Rect) -> impl Iterator<Item = Rect> {
    let lines = ((count as f64 * rect.height / rect.width).sqrt().round() as u64).clamp(1, count.max(1));
    (0..lines).flat_map(move |line| {
        let columns = count * (line + 1) / lines - count * line / lines;
        let (top, bottom) = edges_of_line(rect, line, lines);
        let x = move |column| cut(rect.x, rect.width, column, columns);
        (0..columns).map(move |column| Rect::new(x(column), top, x(column + 1) - x(column), bottom - top))
    })
}

/// One slot, or bytes before or after the slots. A slot that is partly resident is partly filled.
fn fill_slot(ink: &mut Ink, view: &RowView<'_>, bytes: Range<u64>, cell: Rect) {
    let row = view.row;
    let (present, absent) = match row.slot_at(bytes.start) {
        None => (Paint::Management, Paint::Absent),
        Some(slot) if row.used_mask.get(slot) => (Paint::Used, Paint::Untouched),
        Some(slot) if slot < row.used + row.freed => (Paint::Freed, Paint::Absent),
        Some(_) => (Paint::NeverUsed, Paint::Absent),
    };
    let usage = view.usage_in(bytes);
    ink.stack(&[(present, usage.resident()), (absent, usage.absent())], cell);
}

/// A page of glibc's heap in lines, with one rectangle for each run of used bytes. A dump does not say where one used
/// chunk ends and the next begins.
fn fill_chunks(ink: &mut Ink, view: &RowView<'_>, page: &Range<u64>, rect: Rect) {
    const LINES: u64 = 8;
    let (row, usage) = (view.row, view.usage_in(page.clone()));
    let layers = layers(&usage);
    if layers.iter().filter(|(_, bytes)| *bytes > 0).count() == 1 || usage.resident() == 0 {
        return ink.stack(&layers, rect);
    }
    let length = (page.end - page.start) / LINES;
    for line in 0..LINES {
        let start = page.start + line * length;
        let (top, bottom) = edges_of_line(rect, line, LINES);
        let (mut at, end) = (start.max(row.address), row.end().min(start + length));
        while at < end {
            let (paint, next) = match row.slot_at(at) {
                None if at < row.slot_address(0) => (Paint::Management, row.slot_address(0)),
                None => (Paint::Management, end),
                Some(slot) => {
                    let slots = slot..row.slot_at(end - 1).map_or(row.total, |last| last + 1);
                    let (paint, change) = match row.used_mask.get(slot) {
                        true => (Paint::Used, row.used_mask.first_clear(slots.clone())),
                        false => (Paint::Pinned, row.used_mask.first_set(slots.clone())),
                    };
                    (paint, row.slot_address(change.unwrap_or(slots.end)))
                }
            };
            let [left, right] = [at, next.min(end)].map(|it| cut(rect.x, rect.width, it - start, length));
            ink.fill(paint, Rect::new(left, top, right - left, bottom - top));
            at = next;
        }
    }
}

/// A sparse block must not vanish among dense ones, so its group shows at least two pixels of waste.
fn fill_group(ink: &mut Ink, tile: &Tile<'_>, rect: Rect) {
    let usage = tile.usage();
    let mut layers = layers(&usage);
    let is_sparse = |view: &&RowView<'_>| view.usage.waste() * 2 > view.row.size;
    let least = (usage.size as f64 * 2.0 / rect.height) as u64;
    if usage.waste() < least && tile.rows.iter().any(is_sparse) {
        let larger =
            if usage.free_pinned >= usage.free_releasable { Paint::Pinned } else { Paint::Releasable };
        layers.iter_mut().filter(|layer| layer.0 == larger).for_each(|layer| layer.1 = least);
    }
    ink.stack(&layers, rect);
}

/// The resident bytes, and then a mark for the rest.
fn fill_shortened(drawing: &mut Drawing, view: &RowView<'_>, pieces: &[Rect]) {
    for (index, &piece) in pieces.iter().enumerate() {
        let mark = if index + 1 == pieces.len() { GAP_WIDTH.min(piece.width) } else { 0.0 };
        drawing.ink.stack(&layers(&view.usage)[..4], Rect { width: piece.width - mark, ..piece });
        if mark > 0.0 {
            drawing.marks.push((Mark::Collapsed, Rect { x: piece.right() - mark, width: mark, ..piece }));
        }
    }
}

/// The fullest of its wordings that fits below a tile.
fn caption(tile: &Tile<'_>, strip: &Strip<'_>, room: f64) -> String {
    let row = tile.rows[0].row;
    let wordings = match Class::of(row) {
        _ if tile.kind == Kind::Arena => match strip.arenas[&row.arena].threads.first() {
            Some(thread) if !thread.name.is_empty() => vec![thread.name.clone()],
            _ => vec![format!("arena {}", row.arena)],
        },
        _ if tile.kind == Kind::Gap => {
            let count = Count(tile.rows.len() as u64);
            vec![format!("{count} empty"), format!("× {count}")]
        }
        Class::Unused | Class::PythonUnused => vec!["unused".into()],
        class => {
            let share = Percent::of(row.used, row.total).to_string();
            let used = if row.total < 100 { format!("{} of {}", row.used, row.total) } else { share.clone() };
            vec![format!("{class} · {used} used"), format!("{class} · {share}"), class.to_string()]
        }
    };
    let fitting = wordings.iter().find(|text| SMALL.width(text) <= room);
    SMALL.fit(fitting.unwrap_or(&wordings[wordings.len() - 1]), room)
}
