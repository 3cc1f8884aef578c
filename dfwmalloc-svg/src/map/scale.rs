//! The scales that a map can have, from the finest to the coarsest.

use super::sections::{Section, Strip};
use crate::arguments::Detail;

/// The pixels along the side of a page, at the levels of slots and of pages.
const SLOT_SIDES: [f64; 20] = [
    384.0, 320.0, 256.0, 192.0, 160.0, 128.0, 96.0, 80.0, 64.0, 56.0, 48.0, 40.0, 32.0, 28.0, 24.0, 20.0,
    16.0, 12.0, 8.0, 4.0,
];
const PAGE_SIDES: [f64; 15] =
    [64.0, 48.0, 40.0, 32.0, 24.0, 20.0, 16.0, 12.0, 10.0, 8.0, 7.0, 6.0, 5.0, 4.0, 3.0];
/// A slot is drawn with a side of at least this many pixels, even if its tile must be enlarged.
const LEAST_SLOT: f64 = 3.0;
/// The least side of a page at which glibc's chunks can be made out.
pub const LEAST_PAGE_OF_CHUNKS: f64 = 32.0;
/// The most that enlarged tiles may add to the map's area, unless slots were asked for.
const DISTORTION_LIMIT: f64 = 1.25;
/// The area that one heap of regular allocations may take beside slots, in square pixels.
const REGULAR_AREA: f64 = 200_000.0;

/// What one cell stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level {
    Slots,
    Pages,
    Blocks,
    Groups,
}

impl Level {
    pub fn name(self) -> &'static str {
        match self {
            Self::Slots => "slots",
            Self::Pages => "pages",
            Self::Blocks => "blocks",
            Self::Groups => "groups",
        }
    }
}

/// How large things are drawn.
#[derive(Clone, Copy, Debug)]
pub struct Scale {
    pub level: Level,
    /// Pixels along the side of a page.
    pub side: f64,
    pub page_size: u64,
    /// The level was asked for, so the byte budget does not apply.
    pub is_forced: bool,
}

/// The scales to try, in order.
pub fn candidates(detail: Detail, page_size: u64) -> impl Iterator<Item = Scale> {
    let shrinking = |from: f64| {
        (0..120).map(move |step| from * [1.0, 0.875, 0.75, 0.625][step % 4] / f64::from(1 << (step / 4)))
    };
    let (slots, pages) =
        (SLOT_SIDES.map(|side| (Level::Slots, side)), PAGE_SIDES.map(|side| (Level::Pages, side)));
    let sides: Vec<_> = match detail {
        Detail::Auto => {
            slots.into_iter().chain(pages).chain(shrinking(2.0).map(|side| (Level::Blocks, side))).collect()
        }
        Detail::Slots => slots.into(),
        Detail::Pages => pages.into_iter().chain([(Level::Pages, 2.0)]).collect(),
        Detail::Blocks => shrinking(8.0).map(|side| (Level::Blocks, side)).collect(),
        Detail::Groups => shrinking(8.0).map(|side| (Level::Groups, side)).collect(),
    };
    sides.into_iter().map(move |(level, side)| Scale {
        level,
        side,
        page_size,
        is_forced: detail != Detail::Auto,
    })
}

fn strips<'a>(sections: &'a [Section<'a>]) -> impl Iterator<Item = &'a Strip<'a>> {
    sections.iter().flat_map(|section| &section.strips)
}

impl Scale {
    /// The height that the map may take.
    pub fn room(&self, width: f64, sections: &[Section<'_>]) -> f64 {
        let headings = 70.0 * sections.len() as f64 * (1144.0 / width).max(1.0);
        headings + self.comfortable_height() * (width / 1144.0).clamp(1.0, 4.0)
    }

    /// Large cells are only for maps that stay short; a map may grow taller to keep its level.
    fn comfortable_height(&self) -> f64 {
        match self.level {
            Level::Slots if self.side > 128.0 => 300.0,
            Level::Slots if self.side > 48.0 => 600.0,
            Level::Pages if self.side > 5.0 => 760.0,
            Level::Slots | Level::Pages => 1150.0,
            Level::Blocks | Level::Groups => 760.0,
        }
    }

    /// Square pixels for a byte, as the legend states it.
    pub fn true_density(&self) -> f64 {
        self.side * self.side / self.page_size as f64
    }

    /// Square pixels for a byte of a strip. Beside slots, a strip may be enlarged or reduced, and then says so.
    pub fn density(&self, strip: &Strip<'_>) -> f64 {
        let density = self.true_density();
        match (self.level, strip.block_size) {
            (Level::Slots, Some(size)) => {
                density.max(strip.most_slots as f64 * LEAST_SLOT.powi(2) / size as f64)
            }
            (Level::Slots, None) if !strip.is_folded() && !strip.has_chunks() => {
                density.min(REGULAR_AREA / strip.drawn_bytes.max(1) as f64)
            }
            _ => density,
        }
    }

    /// Whether so much would be enlarged that area no longer tells where the bytes are, or chunks would not show.
    pub fn distorts(&self, sections: &[Section<'_>]) -> bool {
        let (drawn, true_area) = strips(sections).fold((0.0, 0.0), |(drawn, true_area), strip| {
            let (bytes, density) = (strip.drawn_bytes as f64, self.density(strip));
            (drawn + bytes * density, true_area + bytes * density.min(self.true_density()))
        });
        let hides_chunks = self.level == Level::Slots
            && self.side < LEAST_PAGE_OF_CHUNKS
            && strips(sections).any(Strip::has_chunks);
        !self.is_forced && (hides_chunks || drawn > true_area * DISTORTION_LIMIT)
    }

    /// The side of the smallest tile. Blocks that would be smaller are grouped, or else drawn at this size.
    pub fn least_side(&self) -> f64 {
        match (self.level, self.is_forced) {
            (Level::Slots | Level::Pages, _) | (Level::Blocks, true) => 5.0,
            (Level::Blocks, false) => 10.0,
            (Level::Groups, _) => 24.0,
        }
    }

    pub fn may_group(&self) -> bool {
        self.level == Level::Groups || (self.level != Level::Slots && !self.is_forced)
    }

    /// The number of cells, roughly.
    pub fn cells(&self, sections: &[Section<'_>]) -> u64 {
        let cells = |strip: &Strip<'_>| match self.level {
            _ if strip.is_folded() => 0,
            Level::Slots => strip.drawn_slots,
            Level::Pages => strip.drawn_bytes / self.page_size,
            Level::Blocks | Level::Groups => 0,
        };
        strips(sections).map(cells).sum()
    }

    /// The area of the tiles alone: a quick way to rule a scale out.
    pub fn least_area(&self, sections: &[Section<'_>]) -> f64 {
        let area = |strip: &Strip<'_>| {
            let least = if self.may_group() || strip.is_folded() {
                0.0
            } else {
                strip.drawn_rows as f64 * self.least_side().powi(2)
            };
            least.max(strip.drawn_bytes as f64 * self.density(strip))
        };
        strips(sections).map(area).sum()
    }
}
