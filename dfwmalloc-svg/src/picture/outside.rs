//! What is resident beside the heap: a bar for each part, with its largest mappings below it.

use std::cmp::Reverse;

use dfwmalloc_analysis::{Analysis, label as mapping_label, place};
use dfwmalloc_cli::display::{Bytes, Percent, shorten};
use dfwmalloc_protocol::dump::Part;

use crate::canvas::{BODY, Canvas, NOTE, Rect, label, label_before, with_tooltip};
use crate::palette::Paint;
use crate::wording::TEXT_LIMIT;

const MAPPINGS_OF_A_PART: usize = 4;
/// Every process has some stacks, data and code.
const NOTABLE: u64 = 8 << 20;

pub fn draw(canvas: &mut Canvas, analysis: &Analysis<'_>) {
    let (balance, resident) = (&analysis.balance, analysis.balance.resident());
    let mut parts = Vec::from_iter(balance.known(Part::all()).filter(|(_, bytes)| *bytes > resident / 200));
    let is_notable = parts.iter().map(|(_, bytes)| bytes).sum::<u64>() >= NOTABLE.max(resident / 4);
    if parts.is_empty() || !is_notable && balance.is_heap_read {
        return;
    }
    parts.sort_by_key(|(_, bytes)| Reverse(*bytes));
    canvas.heading(if balance.is_heap_read { "Outside the heap" } else { "Where the memory is" });
    let mappings = &analysis.dump.metadata().process.mappings;
    let bars = Bars { largest: parts[0].1, resident };
    for &(part, bytes) in &parts {
        canvas.y += 8.0;
        let name = if part == Part::Mappings && !balance.is_heap_read {
            "malloc's heap and other mappings"
        } else {
            place(part)
        };
        bars.draw(canvas, name, bytes, Paint::of(part), true);
        let largest = mappings.iter().filter(|it| it.part == part && it.bytes > resident / 100);
        for mapped in largest.take(MAPPINGS_OF_A_PART) {
            bars.draw(
                canvas,
                &shorten(&mapping_label(mapped), TEXT_LIMIT),
                mapped.bytes.min(bytes),
                Paint::of(part),
                false,
            );
        }
    }
}

struct Bars {
    largest: u64,
    resident: u64,
}

impl Bars {
    fn draw(&self, canvas: &mut Canvas, name: &str, bytes: u64, paint: Paint, is_part: bool) {
        const FIGURE_ROOM: f64 = 76.0;
        let (font, indent, height) = if is_part { (BODY.bold(), 0.0, 16.0) } else { (NOTE, 14.0, 6.0) };
        let left = (canvas.width * 0.45).min(340.0).floor() + FIGURE_ROOM;
        let length = (canvas.width - left) * bytes as f64 / self.largest as f64;
        let bar = Rect::new(left, canvas.y + 10.0 - height / 2.0, length.max(1.0), height);
        let tooltip = format!("{name}: {} ({} of resident)", Bytes(bytes), Percent::of(bytes, self.resident));
        canvas.add(label(&font.fit(name, left - FIGURE_ROOM - indent), indent, canvas.y + 14.0, font));
        canvas.add(label_before(&Bytes(bytes).to_string(), left - 10.0, canvas.y + 14.0, font));
        canvas.add(with_tooltip(&[tooltip]).add(bar.filled(paint.colour())));
        canvas.y += 20.0;
    }
}
