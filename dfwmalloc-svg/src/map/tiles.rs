//! Turns a strip's rows into tiles at a scale.

use dfwmalloc_analysis::{RowView, Usage};

use super::layout::LABEL;
use super::scale::{Level, Scale};
use super::sections::{Strip, is_vacant};
use crate::wording::round_size;

/// Tiles at least this large have their size class written below them.
const CAPTIONED_SIDE: f64 = 44.0;
const CAPTION_HEIGHT: f64 = 14.0;
/// The width of a collapsed gap between regular allocations.
pub const GAP_WIDTH: f64 = 10.0;

/// What a tile stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// One row.
    Block,
    /// One regular allocation, without its absent pages.
    Shortened,
    /// Rows that are too small to draw alone.
    Group,
    /// A run of vacant rows, collapsed.
    Gap,
}

pub struct Tile<'a> {
    pub kind: Kind,
    pub rows: Vec<&'a RowView<'a>>,
    pub width: f64,
}

impl Tile<'_> {
    pub fn usage(&self) -> Usage {
        self.rows.iter().map(|view| view.usage).sum()
    }
}

/// The tiles of a strip. All have one height. Control blocks are squares; the width of a regular allocation
/// follows its size, and it can go on over several lines.
pub struct Tiles<'a> {
    pub strip: &'a Strip<'a>,
    pub label: String,
    pub tiles: Vec<Tile<'a>>,
    pub height: f64,
    /// The control blocks in a tile.
    pub group: u64,
    /// The tiles had to be made smaller than the scale says, to fit the picture's width.
    pub is_squeezed: bool,
}

impl<'a> Tiles<'a> {
    pub fn new(strip: &'a Strip<'a>, scale: Scale, room: f64) -> Self {
        let (mut group, density) = (1, scale.density(strip));
        let (tiles, height) = match strip.block_size {
            Some(size) => {
                let mut side = (size as f64 * density).sqrt();
                while scale.may_group()
                    && (side < scale.least_side() || (scale.level == Level::Groups && group == 1))
                {
                    (group, side) = (group * 4, side * 2.0);
                }
                let most = if strip.drawn_rows == 0 { 24.0 } else { f64::MAX };
                let side = side.round().clamp(scale.least_side(), most);
                (squares(strip, group, side.min(room)), side)
            }
            None => ribbon(strip, scale),
        };
        let label = LABEL.fit(&label(strip, group), room);
        Self { strip, label, tiles, height: height.min(room), group, is_squeezed: height > room }
    }

    /// The space between tiles.
    pub fn spacing(&self) -> f64 {
        match self.height {
            _ if self.strip.block_size.is_none() => 2.0,
            ..10.0 => 1.0,
            ..24.0 => 2.0,
            ..CAPTIONED_SIDE => 3.0,
            _ => 6.0,
        }
    }

    pub fn has_captions(&self) -> bool {
        self.height >= CAPTIONED_SIDE && self.strip.block_size.is_some() && self.group == 1
    }

    /// The distance from one line of tiles to the next.
    pub fn pitch(&self) -> f64 {
        self.height + self.spacing() + if self.has_captions() { CAPTION_HEIGHT } else { 0.0 }
    }
}

fn label(strip: &Strip<'_>, group: u64) -> String {
    let heap = strip.heap.map_or("all heaps".into(), |heap| format!("heap {heap}"));
    match strip.block_size {
        None => format!("{heap} · regular"),
        Some(size) if group > 1 => format!("{heap} · {group} × {}", round_size(size)),
        Some(size) => format!("{heap} · {}", round_size(size)),
    }
}

fn squares<'a>(strip: &Strip<'a>, group: u64, width: f64) -> Vec<Tile<'a>> {
    let tile = |kind, rows: &[&'a RowView<'a>]| Tile { kind, rows: rows.to_vec(), width };
    if group == 1 {
        let runs = strip.rows.chunk_by(|a, b| is_vacant(a) && is_vacant(b));
        return runs.map(|run| tile(if run.len() > 1 { Kind::Gap } else { Kind::Block }, run)).collect();
    }
    let (vacant, drawn): (Vec<_>, Vec<_>) = strip.rows.iter().partition(|view| is_vacant(view));
    let groups = drawn.chunks(usize::try_from(group).unwrap_or(usize::MAX)).map(|rows| {
        // The last group is narrower, so that area stays true.
        let share = rows.len() as f64 / group as f64;
        Tile { width: (width * share).round().max(2.0), ..tile(Kind::Group, rows) }
    });
    groups.chain((!vacant.is_empty()).then(|| tile(Kind::Gap, &vacant))).collect()
}

fn ribbon<'a>(strip: &Strip<'a>, scale: Scale) -> (Vec<Tile<'a>>, f64) {
    let density = scale.density(strip);
    let page_side = (scale.page_size as f64 * density).sqrt().max(1.0);
    let typical_side = (strip.drawn_bytes as f64 * density / strip.drawn_rows.max(1) as f64).sqrt();
    let height = ((typical_side.clamp(12.0, 64.0) / page_side).ceil() * page_side).round();
    let width_of = |view: &RowView<'_>| strip.drawn_size(view) as f64 * density / height;
    let mean_width = typical_side * typical_side / height;
    // Where the rows are mostly slivers, a mark for every gap would take more room than they do.
    let may_group = scale.may_group() || (scale.level == Level::Slots && !scale.is_forced);
    let gathers_gaps = may_group && mean_width < GAP_WIDTH;
    let (mut tiles, mut vacant): (Vec<Tile<'a>>, _) = (Vec::new(), Vec::new());
    for &view in &strip.rows {
        let kind = match width_of(view) {
            _ if is_vacant(view) => Kind::Gap,
            _ if strip.shortens(view) && !gathers_gaps => Kind::Shortened,
            width if may_group && width < scale.least_side() => Kind::Group,
            _ if strip.shortens(view) => Kind::Shortened,
            _ => Kind::Block,
        };
        match tiles.last_mut() {
            _ if kind == Kind::Gap && gathers_gaps => vacant.push(view),
            Some(last)
                if last.kind == kind
                    && (kind == Kind::Gap || (kind == Kind::Group && last.width < height)) =>
            {
                last.rows.push(view);
                last.width += width_of(view);
            }
            _ => tiles.push(Tile { kind, rows: vec![view], width: width_of(view) }),
        }
    }
    tiles.extend((!vacant.is_empty()).then_some(Tile { kind: Kind::Gap, rows: vacant, width: 0.0 }));
    for tile in &mut tiles {
        let mark = if matches!(tile.kind, Kind::Gap | Kind::Shortened) { GAP_WIDTH } else { 0.0 };
        tile.width = (tile.width + mark).round().max(2.0);
    }
    (tiles, height)
}
