//! The top of the picture: the process, three figures, and the ledger as one bar.

use dfwmalloc_analysis::{Analysis, Balance, Cause, place};
use dfwmalloc_cli::display::{Bytes, Percent};
use dfwmalloc_protocol::dump::Part;

use crate::canvas::{Canvas, NOTE, Rect, label, swatch, with_tooltip};
use crate::palette::{ACCENT, LIME, MUTED, Paint, TEXT, USED_TEXT, ledger_parts};
use crate::text::Font;
use crate::wording;

pub fn draw(canvas: &mut Canvas, analysis: &Analysis<'_>, title: &str, is_chosen_title: bool) {
    canvas.line(title, Font::new(22.0, TEXT).bold());
    let colour = if analysis.dump.metadata().partial { ACCENT } else { MUTED };
    canvas.line(&wording::subtitle(analysis, is_chosen_title), Font::new(13.0, colour));
    canvas.y += 14.0;
    figures(canvas, analysis);
    ledger_bar(canvas, &analysis.balance);
    if let Some(note) = wording::beyond_resident(analysis) {
        canvas.paragraph(&note, NOTE);
    }
    for caveat in analysis.caveats() {
        canvas.paragraph(&caveat, Font::new(12.0, ACCENT));
    }
}

/// Resident bytes and their two most telling parts, with the finding beside them or, in a narrow picture, below.
fn figures(canvas: &mut Canvas, analysis: &Analysis<'_>) {
    let (ledger, balance, diagnosis) = (&analysis.ledger, &analysis.balance, analysis.diagnosis());
    let figure = |bytes, name: &str, colour| {
        (bytes, format!("{name} · {}", Percent::of(bytes, balance.resident())), colour)
    };
    let in_heap = ledger.total() - ledger.outside_heap;
    let [second, third] = match diagnosis.cause {
        Cause::Outside(part) => {
            let bytes = part.map_or(Some(ledger.outside_heap), |part| balance.part(part)).unwrap_or(0);
            let name = match part {
                None => "outside the heap",
                Some(Part::Runtime) => "runtime's heap",
                Some(Part::Mappings) => "mappings",
                Some(part) => place(part),
            };
            let heap = if balance.is_heap_read {
                (in_heap, "the heap")
            } else {
                (balance.resident() - bytes, "all else")
            };
            [figure(bytes, name, ACCENT), figure(heap.0, heap.1, USED_TEXT)]
        }
        Cause::Unread if !balance.is_heap_read => {
            let rest = balance.resident() - ledger.outside_heap;
            [figure(ledger.outside_heap, "anonymous", ACCENT), figure(rest, "all else", USED_TEXT)]
        }
        _ => [figure(ledger.used, "used", USED_TEXT), figure(ledger.waste(), "wasted", LIME)],
    };
    let figures = [(balance.resident(), "resident".to_owned(), TEXT), second, third];
    let pitch = (canvas.width / 3.0).min(180.0).floor();
    for (column, (bytes, name, colour)) in figures.into_iter().enumerate() {
        let (x, font) = (column as f64 * pitch, Font::new((pitch / 5.8).floor(), colour).bold());
        canvas.add(label(&Bytes(bytes).to_string(), x, canvas.y + 30.0, font));
        let font = Font { size: 13.0, ..NOTE };
        canvas.add(label(&font.fit(&name, pitch), x, canvas.y + 52.0, font));
    }
    let (font, sentences, x) =
        (Font::new(15.0, TEXT), wording::findings(analysis, &diagnosis), 3.0 * pitch + 4.0);
    if sentences.iter().all(|sentence| x + font.width(sentence) <= canvas.width) {
        let top = canvas.y + 44.0 - 10.5 * sentences.len() as f64;
        for (line, sentence) in sentences.iter().enumerate() {
            canvas.add(label(sentence, x, top + 21.0 * line as f64, font));
        }
        canvas.y += 68.0;
    } else {
        canvas.y += 64.0;
        canvas.paragraph(&sentences.join(" "), Font { size: 14.0, ..font });
        canvas.y += 8.0;
    }
}

fn ledger_bar(canvas: &mut Canvas, balance: &Balance) {
    const HEIGHT: f64 = 26.0;
    canvas.add(Rect::new(0.0, canvas.y, canvas.width, HEIGHT).filled(Paint::Absent.colour()));
    let (mut x, mut entries) = (0.0, Vec::new());
    for (paint, bytes) in ledger_parts(balance) {
        let is_optional = paint.is_optional() || !balance.is_heap_read;
        if paint == Paint::Outside && !balance.knows_outside_heap || is_optional && bytes == 0 {
            continue;
        }
        let share = Percent::of(bytes, balance.resident());
        let name = if paint == Paint::Outside && !balance.is_heap_read { "anonymous" } else { paint.label() };
        let (width, text) = (canvas.width * share.0 / 100.0, format!("{name} {}", Bytes(bytes)));
        if bytes > 0 {
            let part = Rect::new(x, canvas.y, width, HEIGHT).filled(paint.colour());
            canvas.add(with_tooltip(&[format!("{text} ({share}): {}", meaning(paint))]).add(part));
        }
        x += width;
        entries.push((paint, text));
    }
    canvas.y += HEIGHT + 8.0;
    canvas.legend(&entries, swatch);
}

fn meaning(paint: Paint) -> &'static str {
    match paint {
        Paint::Used => "in slots that the program holds",
        Paint::Pinned => "free, but on a page with something used",
        Paint::Releasable => "on pages that a trim would return",
        Paint::Management => "headers, padding and the allocator's tables",
        Paint::SharedMemory => "mapped with MAP_SHARED, or from tmpfs",
        Paint::FilePages => "the kernel can drop them",
        _ => "stacks and other mappings",
    }
}
