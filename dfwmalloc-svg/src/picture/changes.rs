//! What changed from the first dump to the last, by size class and by arena.

use dfwmalloc_analysis::{Analysis, Change, Difference, Usage};
use dfwmalloc_cli::display::SignedBytes;

use crate::canvas::{Canvas, NOTE, Rect, label, label_before, swatch};
use crate::palette::{LIME, MUTED, Paint, TEXT, USED_TEXT};
use crate::text::Font;
use crate::wording::arena_name;

const SHOWN: usize = 6;
const PITCH: f64 = 32.0;

pub fn draw(canvas: &mut Canvas, difference: &Difference, last: &Analysis<'_>) {
    canvas.heading("What changed, first dump to last");
    let name_of =
        |id: u32| last.arenas.iter().find(|arena| arena.id == id).map_or(format!("arena {id}"), arena_name);
    let classes = largest(&difference.classes, |class| class.to_string());
    // A lone arena would only repeat the totals.
    let arenas = if difference.arenas.len() > 1 { largest(&difference.arenas, name_of) } else { Vec::new() };
    if classes.is_empty() && arenas.is_empty() {
        return canvas.line("Live data and waste are the same in every size class and arena.", NOTE);
    }
    canvas.legend(&[(Paint::Used, "live data".into()), (Paint::Pinned, "waste".into())], swatch);
    let (top, is_wide) = (canvas.y + 6.0, canvas.width >= 900.0 && !arenas.is_empty());
    let width = if is_wide { (canvas.width / 2.0 - 20.0).floor() } else { canvas.width };
    let below_classes = bars(canvas, &classes, Rect::new(0.0, top, width, 0.0));
    let y = if is_wide { top } else { below_classes + 12.0 };
    canvas.y = bars(canvas, &arenas, Rect::new(canvas.width - width, y, width, 0.0)).max(below_classes);
}

/// The names of the parts that moved most, with their change in live and in wasted bytes.
fn largest<K: Copy>(changes: &[(K, Change)], name: impl Fn(K) -> String) -> Vec<(String, [i64; 2])> {
    let figures = |change: &Change| [change.of(|usage| usage.live), change.of(Usage::waste)];
    let mut moved: Vec<_> = changes.iter().map(|(key, change)| (*key, figures(change))).collect();
    moved.retain(|(_, figures)| *figures != [0, 0]);
    moved.sort_by_key(|(_, [live, waste])| -live.abs().max(waste.abs()));
    moved.into_iter().take(SHOWN).map(|(key, figures)| (name(key), figures)).collect()
}

/// Bars to the left and right of zero. Returns the bottom.
fn bars(canvas: &mut Canvas, changes: &[(String, [i64; 2])], area: Rect) -> f64 {
    const FIGURE_ROOM: f64 = 68.0;
    let font = Font::new(12.0, TEXT);
    let widest = changes.iter().map(|(name, _)| font.width(name)).fold(0.0, f64::max);
    let name_room = widest.min(area.width * 0.42).ceil();
    let figures = || changes.iter().flat_map(|(_, figures)| *figures).chain([0]);
    let (low, high) = (figures().min().unwrap_or(0) as f64, figures().max().unwrap_or(0) as f64);
    let left = area.x + name_room + FIGURE_ROOM + 10.0;
    let scale = (area.right() - left) / (high - low).max(1.0);
    let zero = (left - low * scale).round();
    for (line, (name, figures)) in changes.iter().enumerate() {
        let y = area.y + line as f64 * PITCH;
        canvas.add(label(&font.fit(name, name_room), area.x, y + 17.0, font));
        let looks = [(Paint::Used, USED_TEXT, y), (Paint::Pinned, LIME, y + 13.0)];
        for (&bytes, (paint, colour, y)) in figures.iter().zip(looks) {
            let length = bytes as f64 * scale;
            canvas.add(Rect::new(zero + length.min(0.0), y + 1.0, length.abs(), 11.0).filled(paint.colour()));
            canvas.add(label_before(
                &SignedBytes(bytes).to_string(),
                left - 8.0,
                y + 10.0,
                Font::new(10.0, colour),
            ));
        }
    }
    let height = changes.len() as f64 * PITCH;
    canvas.add(Rect::new(zero, area.y - 2.0, 1.0, (height - 2.0).max(0.0)).filled(MUTED));
    area.y + height
}
