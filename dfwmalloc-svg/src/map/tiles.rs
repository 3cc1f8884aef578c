//! Turns a strip's rows into tiles at a scale.

use dfwmalloc_analysis::{Class, RowView, Usage};
use dfwmalloc_cli::display::Bytes;
use dfwmalloc_protocol::dump::PYTHON_HEAP;

use super::scale::{Level, Scale};
use super::sections::{Strip, is_vacant, usage_of};
use crate::canvas::LABEL;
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
    /// The resident bytes of a folded arena, or of several that are too small to draw alone.
    Arena,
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
        usage_of(&self.rows)
    }
}

/// The tiles of a strip. All have one height. Control blocks are squares; the width of a regular allocation
/// follows its size, and it can go on over several lines.
pub struct Tiles<'a> {
    pub strip: &'a Strip<'a>,
    /// The shortest wording, for which the layout leaves room.
    pub label: String,
    long_label: String,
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
            None if strip.is_folded() => arenas(strip, density),
            None => ribbon(strip, scale),
        };
        let label = |noun| label(strip, group, noun, density / scale.true_density());
        let (label, long_label) = (LABEL.fit(&label(""), room), label(" blocks"));
        Self { strip, label, long_label, tiles, height: height.min(room), group, is_squeezed: height > room }
    }

    /// The fullest wording of its label that fits.
    pub fn label_within(&self, room: f64) -> String {
        let waste = usage_of(&self.strip.rows).waste();
        let with_waste = format!("{} · {} wasted", self.long_label, Bytes(waste));
        let wordings =
            [(waste > 0 && !self.strip.is_folded()).then_some(&with_waste), Some(&self.long_label)];
        wordings.into_iter().flatten().find(|text| LABEL.width(text) <= room).unwrap_or(&self.label).clone()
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
        self.height >= CAPTIONED_SIDE
            && (self.strip.is_folded() || (self.strip.block_size.is_some() && self.group == 1))
    }

    /// The distance from one line of tiles to the next.
    pub fn pitch(&self) -> f64 {
        self.height + self.spacing() + if self.has_captions() { CAPTION_HEIGHT } else { 0.0 }
    }
}

fn label(strip: &Strip<'_>, group: u64, noun: &str, magnification: f64) -> String {
    let heap = strip.heap.map_or("all heaps".into(), |heap| format!("heap {heap}"));
    let note = match magnification {
        ..0.9 => ", reduced",
        1.1.. => ", enlarged",
        _ => "",
    };
    match strip.block_size {
        None if strip.is_folded() => "A tile is the resident memory of an arena. Most waste first.".into(),
        None if strip.has_chunks() => "chunks".into(),
        None if strip.rows.iter().all(|view| view.class == Class::Mapped) => format!("mapped chunks{note}"),
        None => format!("{heap} · regular{note}"),
        Some(size) if strip.heap == Some(PYTHON_HEAP) => {
            let count = if group > 1 { format!("{group} × ") } else { String::new() };
            format!("{count}{} pools{note}", round_size(size))
        }
        Some(size) if group > 1 => format!("{heap} · {group} × {}{noun}", round_size(size)),
        Some(size) => format!("{heap} · {}{noun}{note}", round_size(size)),
    }
}

fn arenas<'a>(strip: &Strip<'a>, density: f64) -> (Vec<Tile<'a>>, f64) {
    const LEAST_WIDTH: f64 = 5.0;
    let height =
        (strip.drawn_bytes as f64 * density / strip.drawn_rows as f64).sqrt().clamp(16.0, 96.0).round();
    let mut tiles: Vec<Tile<'a>> = Vec::new();
    for rows in strip.rows.chunk_by(|a, b| a.row.arena == b.row.arena) {
        let width = usage_of(rows).resident() as f64 * density / height;
        match tiles.last_mut() {
            Some(last) if last.width.max(width) < LEAST_WIDTH => {
                last.rows.extend(rows);
                last.width += width;
            }
            _ => tiles.push(Tile { kind: Kind::Arena, rows: rows.to_vec(), width }),
        }
    }
    tiles.iter_mut().for_each(|tile| tile.width = tile.width.round().max(2.0));
    (tiles, height)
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
    // Pages that show their chunks follow one another in a single line.
    let most = if strip.has_chunks() && scale.level == Level::Slots { page_side.max(12.0) } else { 64.0 };
    let height = ((typical_side.clamp(12.0, most) / page_side).ceil() * page_side).round();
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
