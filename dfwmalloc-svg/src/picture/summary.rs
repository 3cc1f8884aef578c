//! The top of the picture: the process, three figures, and the ledger as one bar.

use dfwmalloc_analysis::{Analysis, Ledger};
use dfwmalloc_cli::display::{Bytes, Percent};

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
    ledger_bar(canvas, &analysis.ledger, analysis.knows_outside_heap());
    for caveat in analysis.caveats() {
        canvas.paragraph(&caveat, Font::new(12.0, ACCENT));
    }
}

/// Resident, used and wasted bytes, with the finding beside them or, in a narrow picture, below.
fn figures(canvas: &mut Canvas, analysis: &Analysis<'_>) {
    let ledger = &analysis.ledger;
    let share = |bytes| Percent::of(bytes, ledger.total());
    let figures = [
        (ledger.total(), "resident".to_owned(), TEXT),
        (ledger.used, format!("used · {}", share(ledger.used)), USED_TEXT),
        (ledger.waste(), format!("wasted · {}", share(ledger.waste())), LIME),
    ];
    let pitch = (canvas.width / 3.0).min(180.0).floor();
    for (column, (bytes, name, colour)) in figures.into_iter().enumerate() {
        let (x, font) = (column as f64 * pitch, Font::new((pitch / 5.8).floor(), colour).bold());
        canvas.add(label(&Bytes(bytes).to_string(), x, canvas.y + 30.0, font));
        canvas.add(label(&name, x, canvas.y + 52.0, Font { size: 13.0, ..NOTE }));
    }
    let (font, sentences, x) = (Font::new(15.0, TEXT), wording::findings(analysis), 3.0 * pitch + 4.0);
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

fn ledger_bar(canvas: &mut Canvas, ledger: &Ledger, knows_outside: bool) {
    const HEIGHT: f64 = 26.0;
    canvas.add(Rect::new(0.0, canvas.y, canvas.width, HEIGHT).filled(Paint::Absent.colour()));
    let (mut x, mut entries) = (0.0, Vec::new());
    for (paint, bytes) in ledger_parts(ledger) {
        if paint == Paint::Outside && !knows_outside {
            continue;
        }
        let share = Percent::of(bytes, ledger.total());
        let (width, text) = (canvas.width * share.0 / 100.0, format!("{} {}", paint.label(), Bytes(bytes)));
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
        _ => "stacks and other mappings",
    }
}
