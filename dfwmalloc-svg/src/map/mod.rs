//! The tiled map. Rows are sorted into `sections`, a `scale` turns them into `tiles`, `layout` places those,
//! and `cells` fills them. The map takes the first scale at which it fits its room and the byte budget.

mod cells;
mod layout;
mod legend;
mod scale;
mod sections;
mod tiles;
mod tooltip;

use std::collections::BTreeSet;

use dfwmalloc_analysis::{Analysis, Usage};
use dfwmalloc_cli::display::Count;
use svg::Node;
use svg::node::element::Group;

use crate::arguments::Detail;
use crate::canvas::{BODY, Canvas, LABEL, NOTE, SMALL, label, label_before};
use crate::{Arguments, Error, wording};
use cells::Painter;
use layout::{Layout, PlacedSection};
use scale::Level;
use sections::Section;
pub use sections::{block_size, is_vacant};

/// The largest picture, unless a level of detail was asked for.
const BYTE_BUDGET: usize = 5_000_000;
/// The limits when a level was asked for. Renderers refuse much more.
const CELL_LIMIT: u64 = 4_000_000;
const TILE_LIMIT: usize = 100_000;
const HEIGHT_LIMIT: f64 = 30_000.0;

/// The rows to draw.
pub struct Map<'a> {
    sections: Vec<Section<'a>>,
    arguments: &'a Arguments,
    page_size: u64,
    is_of_series: bool,
}

impl<'a> Map<'a> {
    pub fn new(analysis: &'a Analysis<'a>, arguments: &'a Arguments, is_of_series: bool) -> Self {
        let sections =
            sections::of(analysis, arguments.selection.rows(analysis), arguments.sort, arguments.detail);
        Self { sections, arguments, page_size: analysis.dump.metadata().page_size, is_of_series }
    }

    /// Adds the map to a copy of `top`, and has `finish` make a document of it.
    pub fn draw_below(&self, top: &Canvas, finish: impl Fn(Canvas) -> String) -> Result<String, Error> {
        let detail = self.arguments.detail;
        let mut smallest = None;
        for scale in scale::candidates(detail, self.page_size) {
            let room = scale.room(top.width, &self.sections);
            if scale.cells(&self.sections) > CELL_LIMIT || scale.distorts(&self.sections) {
                continue;
            }
            smallest = Some(scale);
            if scale.least_area(&self.sections) > room * top.width {
                continue;
            }
            let layout = Layout::new(&self.sections, scale, top.width);
            if layout.height > room || layout.is_squeezed || layout.tiles() > TILE_LIMIT {
                continue;
            }
            let document = finish(self.draw(top, &layout));
            if document.len() <= BYTE_BUDGET || scale.is_forced {
                return Ok(document);
            }
        }
        // Only a level that was asked for gets here, and then the picture may grow.
        let layout = smallest.map(|scale| Layout::new(&self.sections, scale, top.width));
        match layout.filter(|layout| layout.height <= HEIGHT_LIMIT && layout.tiles() <= TILE_LIMIT) {
            Some(layout) => Ok(finish(self.draw(top, &layout))),
            None => Err(format!(
                "this much detail is beyond the limits of a picture ({} cells, {} tiles, {} pixels of height). \
                 Zoom in with --arena, --heap, --size-class or --address, leave out --detail, or use --html",
                Count(CELL_LIMIT),
                Count(TILE_LIMIT as u64),
                Count(HEIGHT_LIMIT as u64)
            )
            .into()),
        }
    }

    fn draw(&self, top: &Canvas, layout: &Layout<'_>) -> Canvas {
        let mut canvas = top.clone();
        canvas.part("map", |canvas| self.draw_part(canvas, layout));
        canvas
    }

    fn draw_part(&self, canvas: &mut Canvas, layout: &Layout<'_>) {
        canvas.heading(if self.is_of_series { "Map of the last dump" } else { "Map of the heap" });
        if self.sections.is_empty() {
            return canvas.line("The dump has no blocks.", NOTE);
        }
        if let Some(chosen) = self.arguments.selection.description() {
            let usage: Usage = self.sections.iter().map(|section| section.usage).sum();
            canvas.paragraph(&format!("Only {chosen}: {}.", wording::waste_of(&usage)), BODY);
        }
        let mut painter = Painter {
            scale: layout.scale,
            marked_address: self.arguments.selection.marked_address(),
            paints: BTreeSet::new(),
            marks: BTreeSet::new(),
        };
        let level = if self.arguments.detail == Detail::Groups { Level::Groups } else { layout.level() };
        let mut map = Group::new().set("data-level", level.name());
        for section in &layout.sections {
            map.append(draw_section(section, &mut painter, canvas.width));
        }
        legend::draw(canvas, layout, level, &painter, self.arguments.sort);
        canvas.add(map.set("transform", format!("translate(0 {})", canvas.y)));
        canvas.y += layout.height;
    }
}

fn draw_section(placed: &PlacedSection<'_>, painter: &mut Painter, width: f64) -> Group {
    let (figures, baseline) = (wording::waste_of(&placed.section.usage), placed.y + 28.0);
    let font = if width < 600.0 { SMALL } else { NOTE };
    let name = BODY.bold().fit(&placed.section.name, width - font.width(&figures) - 8.0);
    let mut group = Group::new()
        .set("class", "arena")
        .add(label(&name, 0.0, baseline, BODY.bold()))
        .add(label_before(&figures, width, baseline, font));
    for strip in &placed.strips {
        let mut heap = Group::new().set("class", "heap");
        heap.append(label(&strip.tiles.label_within(strip.width), strip.x, strip.y + 11.0, LABEL));
        for (tile, pieces) in strip.tiles.tiles.iter().zip(&strip.pieces) {
            heap.append(painter.tile(tile, pieces, &strip.tiles));
        }
        group.append(heap);
    }
    group
}
