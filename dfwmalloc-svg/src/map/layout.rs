//! Places tiles. Sections go one below the other; within one, small heaps share a shelf.

use super::scale::{Level, Scale};
use super::sections::Section;
use super::tiles::{Kind, Tiles};
use crate::canvas::{LABEL, Rect};

const SECTION_HEADING: f64 = 38.0;
const STRIP_HEADING: f64 = 18.0;
const STRIP_SPACING: f64 = 16.0;
/// Heaps share a shelf only if they then fit this height, or that of one tile.
const SHELF_HEIGHT: f64 = 260.0;

pub struct Layout<'a> {
    pub scale: Scale,
    pub sections: Vec<PlacedSection<'a>>,
    pub height: f64,
    pub is_squeezed: bool,
}

pub struct PlacedSection<'a> {
    pub section: &'a Section<'a>,
    pub y: f64,
    pub strips: Vec<PlacedStrip<'a>>,
}

pub struct PlacedStrip<'a> {
    pub tiles: Tiles<'a>,
    pub x: f64,
    pub y: f64,
    pub width: f64,
    /// For each tile, its rectangle on each line that it touches.
    pub pieces: Vec<Vec<Rect>>,
    bottom: f64,
}

impl<'a> Layout<'a> {
    pub fn new(sections: &'a [Section<'a>], scale: Scale, width: f64) -> Self {
        let mut layout = Self { scale, sections: Vec::new(), height: 0.0, is_squeezed: false };
        for section in sections {
            let mut waiting: Vec<_> =
                section.strips.iter().map(|strip| Tiles::new(strip, scale, width)).collect();
            layout.is_squeezed |= waiting.iter().any(|tiles| tiles.is_squeezed);
            let mut placed = PlacedSection { section, y: layout.height, strips: Vec::new() };
            layout.height += SECTION_HEADING;
            while !waiting.is_empty() {
                let (widths, y, mut x) = (shelf(&waiting, width), layout.height, 0.0);
                for (tiles, width) in waiting.drain(..widths.len()).zip(widths) {
                    let strip = flow(tiles, x, y, width);
                    layout.height = layout.height.max(strip.bottom + 6.0);
                    placed.strips.push(strip);
                    x += width + STRIP_SPACING;
                }
            }
            layout.sections.push(placed);
        }
        layout
    }

    pub fn strips(&self) -> impl Iterator<Item = &Tiles<'a>> {
        self.sections.iter().flat_map(|section| &section.strips).map(|strip| &strip.tiles)
    }

    pub fn tiles(&self) -> usize {
        self.strips().map(|strip| strip.tiles.len()).sum()
    }

    pub fn is_all_folded(&self) -> bool {
        self.strips().all(|tiles| tiles.strip.is_folded())
    }

    /// The scale's level, or groups if that is what most bytes are drawn as.
    pub fn level(&self) -> Level {
        let tiles = self.strips().flat_map(|strip| &strip.tiles);
        let areas = tiles.filter(|tile| tile.kind != Kind::Gap).map(|tile| {
            let size = i128::from(tile.usage().resident());
            if tile.rows.len() > 1 { size } else { -size }
        });
        if self.is_all_folded() || (self.scale.level == Level::Blocks && areas.sum::<i128>() > 0) {
            Level::Groups
        } else {
            self.scale.level
        }
    }
}

/// The widths of the strips that go on the next shelf: as many as fit, at the least height that holds them.
fn shelf(waiting: &[Tiles<'_>], room: f64) -> Vec<f64> {
    let lengths: Vec<f64> = waiting
        .iter()
        .map(|strip| strip.tiles.iter().map(|tile| tile.width + strip.spacing()).sum())
        .collect();
    let arrange = |count: usize| {
        let lowest = waiting[..count].iter().map(Tiles::pitch).fold(0.0, f64::max);
        let heights = (0..).map(|step| lowest + 2.0 * f64::from(step));
        heights.take_while(|&height| height <= SHELF_HEIGHT.max(lowest)).find_map(|height| {
            let widths: Vec<_> = (0..count).map(|at| width_at(&waiting[at], lengths[at], height)).collect();
            (widths.iter().sum::<f64>() + STRIP_SPACING * (count - 1) as f64 <= room).then_some(widths)
        })
    };
    (2..=waiting.len()).map_while(arrange).last().unwrap_or(vec![room])
}

/// The width that a strip needs to stay within a height.
fn width_at(strip: &Tiles<'_>, length: f64, height: f64) -> f64 {
    let (lines, step) = ((height / strip.pitch()).floor(), strip.height + strip.spacing());
    let width = match strip.strip.block_size {
        Some(_) => (strip.tiles.len() as f64 / lines).ceil() * step - strip.spacing(),
        None if lines > 1.0 => length / lines + step,
        None => length,
    };
    width.max(LABEL.width(&strip.label)).ceil()
}

/// Sets tiles like words. Only a long regular allocation, or what is longer than a line, is broken at the end of a line.
fn flow(tiles: Tiles<'_>, left: f64, top: f64, width: f64) -> PlacedStrip<'_> {
    let (mut x, mut y, mut pieces) = (0.0, top + STRIP_HEADING, Vec::new());
    for tile in &tiles.tiles {
        let least = tile.width.min(if tile.kind == Kind::Arena { width } else { tiles.height.min(width) });
        let (mut rest, mut rects) = (tile.width, Vec::new());
        while rest > 0.0 {
            if x + least.min(rest) > width {
                (x, y) = (0.0, y + tiles.pitch());
            }
            let length = rest.min(width - x);
            rects.push(Rect::new(left + x, y, length, tiles.height));
            (x, rest) = (x + length + tiles.spacing(), rest - length);
        }
        pieces.push(rects);
    }
    PlacedStrip { bottom: y + tiles.pitch(), tiles, x: left, y: top, width, pieces }
}
