//! The size classes that waste most, each with a histogram of how full its blocks are.

use dfwmalloc_analysis::{Analysis, Class, ClassSummary, FULLNESS_BINS};
use dfwmalloc_protocol::display::{Bytes, Count, Percent};

use crate::canvas::{BODY, Canvas, NOTE, Rect, SMALL, label, label_around, label_before, with_tooltip};
use crate::palette::{LIME, PANEL, Paint, RULE};
use crate::text::Font;
use crate::wording::counted;

const GAP: f64 = 10.0;
const PADDING: f64 = 12.0;
const HEIGHT: f64 = 138.0;

pub fn draw(canvas: &mut Canvas, analysis: &Analysis<'_>) {
    let columns = ((canvas.width + GAP) / 176.0).floor().clamp(2.0, 12.0);
    let width = ((canvas.width + GAP) / columns).floor() - GAP;
    let wasteful = analysis.classes.iter().filter(|class| class.usage.waste() > 0);
    let worst: Vec<_> =
        wasteful.take((columns as usize).max(4) / columns as usize * columns as usize).collect();
    if worst.is_empty() {
        return;
    }
    canvas.heading("Size classes that waste most");
    for line in worst.chunks(columns as usize) {
        for (column, class) in line.iter().enumerate() {
            let rect = Rect::new(column as f64 * (width + GAP), canvas.y + 6.0, width, HEIGHT);
            card(canvas, class, analysis.ledger.waste(), rect);
        }
        canvas.y += HEIGHT + 6.0;
    }
}

fn card(canvas: &mut Canvas, class: &ClassSummary, all_waste: u64, rect: Rect) {
    let (left, right, room) = (rect.x + PADDING, rect.right() - PADDING, rect.width - 2.0 * PADDING);
    let (waste, share) =
        (Bytes(class.usage.waste()).to_string(), Percent::of(class.usage.waste(), all_waste));
    let name = if class.class == Class::Unused { "unused".into() } else { class.class.to_string() };
    let waste_font = Font::new(13.0, LIME).bold();
    canvas.add(rect.filled(PANEL).set("rx", 5));
    canvas.add(label(
        &BODY.bold().fit(&name, room - waste_font.width(&waste)),
        left,
        rect.y + 22.0,
        BODY.bold(),
    ));
    canvas.add(label_before(&waste, right, rect.y + 22.0, waste_font));
    canvas.add(Rect::new(left, rect.y + 30.0, room, 4.0).filled(RULE));
    canvas.add(Rect::new(left, rect.y + 30.0, room * share.0 / 100.0, 4.0).filled(LIME));
    let font = Font { size: 11.0, ..NOTE };
    canvas.add(label(&font.fit(&format!("{share} of all waste"), room), left, rect.y + 49.0, font));
    histogram(canvas, class, Rect::new(left, rect.y + 70.0, room, 44.0));
}

fn histogram(canvas: &mut Canvas, class: &ClassSummary, rect: Rect) {
    let pitch = rect.width / FULLNESS_BINS as f64;
    let tallest = class.fullness.iter().copied().max().unwrap_or(0);
    for (bin, &blocks) in class.fullness.iter().enumerate().filter(|(_, blocks)| **blocks > 0) {
        let height = (rect.height * blocks as f64 / tallest as f64).round().max(2.0);
        let bar = Rect::new(
            (rect.x + bin as f64 * pitch).round(),
            rect.bottom() - height,
            pitch.floor() - 2.0,
            height,
        );
        let paint = if bin < FULLNESS_BINS / 2 { Paint::Freed } else { Paint::Used };
        let percent = |bin| bin * 100 / FULLNESS_BINS;
        let tooltip = format!("{}, {}-{}% full", counted(blocks, "block"), percent(bin), percent(bin + 1));
        canvas.add(with_tooltip(&[tooltip]).add(bar.filled(paint.colour())));
    }
    let peak = class.fullness.iter().position(|&blocks| blocks == tallest).unwrap_or(0);
    let count = Count(tallest).to_string();
    let half = SMALL.width(&count) / 2.0;
    let x =
        (rect.x + (peak as f64 + 0.5) * pitch - 1.0).clamp(rect.x + half - 4.0, rect.right() - half + 4.0);
    canvas.add(label_around(&count, x, rect.y - 4.0, SMALL));
    canvas.add(Rect::new(rect.x, rect.bottom(), rect.width, 1.0).filled(RULE));
    let baseline = rect.bottom() + 14.0;
    canvas.add(label("empty", rect.x, baseline, SMALL));
    let blocks = SMALL.fit(&counted(class.blocks, "block"), rect.width - 60.0);
    canvas.add(label_around(&blocks, rect.x + rect.width / 2.0 + 7.0, baseline, SMALL));
    canvas.add(label_before("full", rect.right(), baseline, SMALL));
}
