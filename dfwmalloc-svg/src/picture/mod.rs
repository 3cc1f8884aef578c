//! The SVG: a summary, what changed if there are several dumps, the worst sites and size classes, and the map.

mod changes;
mod classes;
mod outside;
mod sites;
mod summary;
mod timeline;

use dfwmalloc_analysis::{Analysis, History};
use svg::Document;
use svg::node::element::{Definitions, Path, Pattern, Title};

use crate::canvas::{Canvas, MARGIN, Rect};
use crate::map::Map;
use crate::palette::{BACKGROUND, Paint};
use crate::{Arguments, Error, wording};

const FONTS: &str = "Helvetica, Arial, 'Liberation Sans', 'DejaVu Sans', sans-serif";

/// The picture of a dump, which is the last of the history if there is one.
pub fn draw(
    analysis: &Analysis<'_>,
    history: Option<&History>,
    arguments: &Arguments,
) -> Result<String, Error> {
    if let Some(mismatch) = arguments.selection.mismatch(analysis) {
        return Err(mismatch.into());
    }
    let title = wording::title(analysis.dump.metadata(), arguments.title.as_deref());
    let mut top = Canvas::new(f64::from(arguments.width) - 2.0 * MARGIN);
    summary::draw(&mut top, analysis, &title, arguments.title.is_some());
    top.part("outside", |canvas| outside::draw(canvas, analysis));
    if let Some(history) = history {
        top.part("timeline", |canvas| timeline::draw(canvas, history));
        top.part("changes", |canvas| changes::draw(canvas, &history.difference, analysis));
        history
            .sites
            .iter()
            .for_each(|growth| top.part("growth", |canvas| sites::draw_growth(canvas, growth)));
    }
    top.part("sites", |canvas| sites::draw(canvas, analysis));
    if !analysis.diagnosis().is_heap_negligible() {
        top.part("classes", |canvas| classes::draw(canvas, analysis));
    }
    Map::new(analysis, arguments, history.is_some()).draw_below(&top, |canvas| document(canvas, &title))
}

fn document(canvas: Canvas, title: &str) -> String {
    let (width, height) = (canvas.width + 2.0 * MARGIN, canvas.y.ceil() + 2.0 * MARGIN);
    let hatches = Paint::ALL.into_iter().filter(|paint| paint.is_hatched()).map(hatch);
    let document = Document::new()
        .set("width", width)
        .set("height", height)
        .set("viewBox", (0.0, 0.0, width, height))
        .set("font-family", FONTS)
        // A browser paints the rest of its window with it.
        .set("style", format!("background:{BACKGROUND}"))
        .add(Title::new(title))
        .add(hatches.fold(Definitions::new(), Definitions::add))
        .add(Rect::new(0.0, 0.0, width, height).filled(BACKGROUND))
        .add(canvas.content.set("transform", format!("translate({MARGIN} {MARGIN})")));
    format!("{document}\n")
}

/// Stripes, which lean one way for unused blocks and the other for untouched memory.
fn hatch(paint: Paint) -> Pattern {
    let stripes =
        if paint == Paint::Unused { "M-1 7l8-8M-1 1l2-2M5 7l2-2" } else { "M-1-1l8 8M5-1l2 2M-1 5l2 2" };
    Pattern::new()
        .set("id", paint.class())
        .set("width", 6)
        .set("height", 6)
        .set("patternUnits", "userSpaceOnUse")
        .add(Rect::new(0.0, 0.0, 6.0, 6.0).filled(Paint::Absent.colour()))
        .add(Path::new().set("d", stripes).set("stroke", paint.colour()).set("stroke-width", 2))
}
