//! The map's level, scale and colours, in words.

use dfwmalloc_analysis::Class;
use svg::Node;
use svg::node::element::{Group, Path};

use super::cells::Painter;
use super::layout::Layout;
use super::scale::{LEAST_PAGE_OF_CHUNKS, Level};
use crate::arguments::Order;
use crate::canvas::{Canvas, NOTE, Rect, rounded, swatch};
use crate::palette::{ACCENT, MUTED, Paint, TEXT};
use crate::wording::round_size;

/// A sign on a tile.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mark {
    Crypto,
    Collapsed,
    Address,
}

impl Mark {
    pub fn draw(self, rect: Rect) -> Box<dyn Node> {
        let Rect { x, y, width, height } = rect;
        match self {
            Self::Crypto => {
                // It lies on the header, to hide as few slots as it can.
                let side = (height / 7.0).round().clamp(3.0, 12.0).min(width);
                let corner = format!("M{x} {y}h{side}l-{side} {side}z");
                Path::new().set("class", "crypto").set("d", corner).set("fill", ACCENT).into()
            }
            Self::Collapsed => {
                let (reach, lean) = (rounded((height / 3.0).min(9.0)), rounded((width / 8.0).min(2.5)));
                let (x, y) = (rounded(x + width / 2.0 - 2.0 * lean), rounded(y + height / 2.0 + reach));
                let slash = format!("l{} -{}", 2.0 * lean, 2.0 * reach);
                let slashes = Path::new().set("d", format!("M{x} {y}{slash}m0 {}{slash}", 2.0 * reach));
                let back = rect.filled(Paint::Absent.colour());
                Group::new().set("class", "collapsed").add(back).add(slashes.set("stroke", MUTED)).into()
            }
            Self::Address => {
                rect.filled("none").set("class", "address").set("stroke", TEXT).set("stroke-width", 2).into()
            }
        }
    }

    fn label(self) -> &'static str {
        match self {
            Self::Crypto => "crypto block: random order, all free slots count as freed",
            Self::Collapsed => "not resident, collapsed",
            Self::Address => "the address",
        }
    }
}

enum Key {
    Paint(Paint),
    Mark(Mark),
}

pub fn draw(canvas: &mut Canvas, layout: &Layout<'_>, level: Level, painter: &Painter, order: Order) {
    explanation(layout, level, order).iter().for_each(|paragraph| canvas.paragraph(paragraph, NOTE));
    canvas.y += 6.0;
    let always: &[Paint] = match level {
        Level::Slots if !is_glibc(layout) => &[Paint::Used, Paint::Freed],
        _ => &[Paint::Used, Paint::Pinned, Paint::Releasable],
    };
    let paints =
        Paint::ALL.into_iter().filter(|paint| always.contains(paint) || painter.paints.contains(paint));
    let paints = paints.map(|paint| (Key::Paint(paint), paint.label().to_owned()));
    let marks = painter.marks.iter().map(|&mark| (Key::Mark(mark), mark.label().to_owned()));
    canvas.legend(&Vec::from_iter(paints.chain(marks)), |key, rect| match key {
        Key::Paint(paint) => swatch(paint, rect),
        // A corner takes a seventh of its tile's height.
        Key::Mark(Mark::Crypto) => Mark::Crypto.draw(Rect { height: rect.height * 7.0, ..rect }),
        Key::Mark(mark) => mark.draw(rect),
    });
}

/// Whether most of what is drawn is glibc's heap, which has no control blocks.
fn is_glibc(layout: &Layout<'_>) -> bool {
    let rows = layout.strips().flat_map(|tiles| &tiles.strip.rows);
    let is_glibcs = |class| matches!(class, Class::Stretches | Class::Mapped);
    rows.map(|view| i128::from(view.usage.resident()) * if is_glibcs(view.class) { 1 } else { -1 })
        .sum::<i128>()
        > 0
}

fn explanation(layout: &Layout<'_>, level: Level, order: Order) -> [String; 2] {
    let scale = layout.scale;
    let (is_glibc, page) = (is_glibc(layout), round_size(scale.page_size));
    let cells = match level {
        Level::Slots if is_glibc && scale.side >= LEAST_PAGE_OF_CHUNKS => {
            format!(
                "Each arena is drawn in address order. A square is a {page} page, with its used and free chunks."
            )
        }
        Level::Slots | Level::Pages if is_glibc => {
            format!(
                "Each arena is drawn in address order. A cell is a {page} page, and a dot the used chunks that pin it."
            )
        }
        Level::Blocks if is_glibc => {
            "A tile is up to 1 MiB of an arena, or a mapped chunk, filled by share of bytes.".into()
        }
        Level::Groups if is_glibc => "A tile is a part of an arena, filled by share of bytes.".into(),
        Level::Slots => "A tile is a control block and a cell is a slot.".into(),
        Level::Pages => {
            format!(
                "A tile is a control block and a cell is a {page} page. A dot is the live data that pins a page."
            )
        }
        Level::Blocks => "A tile is a control block, filled by share of bytes.".into(),
        Level::Groups if layout.is_all_folded() => {
            "Tiles are filled by share of bytes; --arena shows the blocks of one.".into()
        }
        Level::Groups => {
            "A tile is a group of blocks, filled by share of bytes; a sparse block always shows.".into()
        }
    };
    // The square is of a power of four pages, as control blocks are.
    let (mut side, mut bytes) = (scale.side, scale.page_size);
    while level != Level::Pages && side < 10.0 && bytes < 1 << 60 {
        (side, bytes) = (side * 2.0, bytes * 4);
    }
    let size = format!("{0} × {0} px is {1}", rounded(side), round_size(bytes));
    let has_regular =
        layout.strips().any(|strip| strip.strip.block_size.is_none() && !strip.strip.is_folded());
    let notes = [
        (level == Level::Slots && has_regular && !is_glibc, " Regular allocations show their pages."),
        (
            level != Level::Groups && layout.strips().any(|strip| strip.group > 1),
            " Small blocks are grouped.",
        ),
        (level != Level::Slots && !scale.may_group(), " The smallest tiles may be enlarged."),
        (
            layout.strips().any(|strip| strip.has_captions() && !strip.strip.is_folded()),
            " Below a tile: slot size, and slots used.",
        ),
        (order == Order::Waste, " Most waste first."),
    ];
    let notes: String = notes.into_iter().filter(|(applies, _)| *applies).map(|(_, note)| note).collect();
    [format!("Detail: {}. {cells}", level.name()), format!("Scale: {size}.{notes}")]
}
