//! The size classes that waste most, each with a histogram of how full its blocks are.

use std::collections::BTreeSet;

use dfwmalloc_analysis::{Analysis, Class, ClassSummary, FULLNESS_BINS};
use dfwmalloc_cli::display::{Bytes, Percent};

use crate::canvas::{
    BODY, Canvas, Ink, LABEL, NOTE, Rect, SMALL, label, label_around, label_before, with_tooltip,
};
use crate::palette::{LIME, PANEL, RULE, layers};
use crate::text::Font;
use crate::wording::{counted, waste_of};

const GAP: f64 = 10.0;
const PADDING: f64 = 12.0;
const HEIGHT: f64 = 126.0;

pub fn draw(canvas: &mut Canvas, analysis: &Analysis<'_>) {
    let most = ((canvas.width + GAP) / 176.0).clamp(2.0, 12.0) as usize;
    let wasteful =
        analysis.classes.iter().filter(|class| class.usage.waste() > analysis.ledger.waste() / 200);
    let worst: Vec<_> = wasteful.take(most.max(4) / most * most).collect();
    let columns = most.min(worst.len().max(3));
    let width = ((canvas.width + GAP) / columns as f64).floor() - GAP;
    if worst.is_empty() {
        return;
    }
    let is_glibc = analysis.dump.metadata().glibc.is_some();
    canvas.heading(if is_glibc { "Chunk sizes that pin most" } else { "Size classes that waste most" });
    let units = if is_glibc { "pages" } else { "blocks" };
    canvas.paragraph(&format!("The bars are resident bytes, by how full their {units} are."), NOTE);
    for line in worst.chunks(columns) {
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
    canvas.add(label(&LABEL.fit(&format!("{share} of all waste"), room), left, rect.y + 49.0, LABEL));
    histogram(canvas, class, Rect::new(left, rect.y + 58.0, room, 46.0));
}

/// Bytes and not blocks set the height, because one class has blocks of 1 KiB and of 1 MiB.
fn histogram(canvas: &mut Canvas, class: &ClassSummary, rect: Rect) {
    let pitch = rect.width / FULLNESS_BINS as f64;
    let tallest = class.usage_by_fullness.iter().map(|usage| usage.resident()).max().unwrap_or(0);
    for (bin, usage) in class.usage_by_fullness.iter().enumerate().filter(|(_, usage)| usage.resident() > 0) {
        let height = (rect.height * usage.resident() as f64 / tallest as f64).round().max(1.0);
        let x = (rect.x + bin as f64 * pitch).round();
        let percent = |bin| bin * 100 / FULLNESS_BINS;
        let blocks = counted(class.fullness[bin], class.unit());
        let mut bar = with_tooltip(&[
            format!("{blocks}, {}-{}% full", percent(bin), percent(bin + 1)),
            waste_of(usage),
        ]);
        let mut ink = Ink::default();
        ink.stack(&layers(usage)[..4], Rect::new(x, rect.bottom() - height, pitch.floor() - 2.0, height));
        ink.pour(&mut bar, &mut BTreeSet::new());
        canvas.add(bar);
    }
    canvas.add(Rect::new(rect.x, rect.bottom(), rect.width, 1.0).filled(RULE));
    let baseline = rect.bottom() + 14.0;
    canvas.add(label("empty", rect.x, baseline, SMALL));
    let blocks = SMALL.fit(&counted(class.blocks, class.unit()), rect.width - 60.0);
    canvas.add(label_around(&blocks, rect.x + rect.width / 2.0 + 7.0, baseline, SMALL));
    canvas.add(label_before("full", rect.right(), baseline, SMALL));
}
