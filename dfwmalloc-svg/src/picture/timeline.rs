//! The ledger over time, as stacked areas.

use dfwmalloc_analysis::{History, Moment};
use dfwmalloc_cli::display::Bytes;
use svg::node::element::Polygon;

use crate::canvas::{BODY, Canvas, Rect, SMALL, label_around, label_before, rounded, swatch, with_tooltip};
use crate::palette::{ACCENT, BACKGROUND, MUTED, Paint, RULE, ledger_parts};
use crate::text::Font;
use crate::wording::{round_size, verdict};

/// Beyond this many dumps, only some have a tooltip of their own.
const MARKED_DUMPS: usize = 100;
/// Beyond this many, their lines would hide the shape.
const LINED_DUMPS: usize = 24;

pub fn draw(canvas: &mut Canvas, history: &History) {
    canvas.heading("Resident memory over time");
    canvas.paragraph(&verdict(history), BODY);
    history.caveats().iter().for_each(|caveat| canvas.paragraph(caveat, Font::new(12.0, ACCENT)));
    let plot = Rect::new(60.0, canvas.y + 16.0, canvas.width - 84.0, 200.0);
    let seconds = seconds(history);
    let places =
        seconds.clone().unwrap_or_else(|| (0..history.moments.len()).map(|index| index as f64).collect());
    let xs: Vec<_> =
        places.iter().map(|place| plot.x + plot.width * place / places[places.len() - 1]).collect();
    let top = byte_axis(canvas, history, plot);
    areas(canvas, history, &xs, |bytes| plot.bottom() - plot.height * bytes as f64 / top as f64);
    marks(canvas, history, &xs, plot);
    let span = places[places.len() - 1];
    for (place, text) in ticks(span, seconds.is_some(), plot.width) {
        let x = plot.x + plot.width * place / span;
        canvas.add(Rect::new(x.round(), plot.bottom(), 1.0, 4.0).filled(MUTED));
        canvas.add(label_around(&text, x, plot.bottom() + 17.0, SMALL));
    }
    canvas.y = plot.bottom() + 28.0;
    let paints = layers(history).into_iter().map(|(_, paint)| (paint, paint.label().to_owned()));
    canvas.legend(&Vec::from_iter(paints), swatch);
}

/// The layers to draw, each with its place among the parts.
fn layers(history: &History) -> Vec<(usize, Paint)> {
    let has_bytes = |layer: usize| history.moments.iter().any(|it| ledger_parts(&it.balance)[layer].1 > 0);
    let paints = ledger_parts(&history.moments[0].balance).map(|(paint, _)| paint).into_iter().enumerate();
    paints.filter(|&(layer, paint)| !paint.is_optional() || has_bytes(layer)).collect()
}

/// Seconds since the first dump, if the dumps are in order of time and span some. A dump's time has whole
/// seconds only, so those within one second are spread over it.
fn seconds(history: &History) -> Option<Vec<f64>> {
    let times: Option<Vec<_>> = history.moments.iter().map(Moment::instant).collect();
    let times = &times.filter(|times| times.is_sorted() && times.first() < times.last())?;
    let spread = times.chunk_by(|a, b| a == b).flat_map(|same| {
        let start = same[0].duration_since(times[0]).unwrap_or_default().as_secs_f64();
        (0..same.len()).map(move |index| start + index as f64 / same.len() as f64)
    });
    Some(Vec::from_iter(spread)).filter(|seconds| seconds.is_sorted())
}

/// Draws the grid, and returns the bytes at its top.
fn byte_axis(canvas: &mut Canvas, history: &History, plot: Rect) -> u64 {
    let peak = history.moments.iter().map(|moment| moment.balance.resident()).max().unwrap_or(0).max(1);
    let step = peak.div_ceil(6).next_power_of_two();
    let steps = peak.div_ceil(step);
    for line in 0..=steps {
        let y = (plot.bottom() - plot.height * line as f64 / steps as f64).round();
        canvas.add(Rect::new(plot.x, y, plot.width, 1.0).filled(RULE));
        canvas.add(label_before(&round_size(line * step), plot.x - 8.0, y + 4.0, SMALL));
    }
    steps * step
}

/// Each area reaches down to the axis and the lower ones cover it, so that no seam shows between them.
fn areas(canvas: &mut Canvas, history: &History, xs: &[f64], y_of: impl Fn(u64) -> f64) {
    let parts: Vec<_> = history.moments.iter().map(|moment| ledger_parts(&moment.balance)).collect();
    for (layer, paint) in layers(history).into_iter().rev() {
        let tops = parts.iter().map(|parts| parts[..=layer].iter().map(|part| part.1).sum());
        let outline = xs.iter().copied().zip(tops).chain([(xs[xs.len() - 1], 0), (xs[0], 0)]);
        let points: Vec<_> =
            outline.map(|(x, bytes)| format!("{},{}", rounded(x), rounded(y_of(bytes)))).collect();
        canvas.add(Polygon::new().set("points", points.join(" ")).set("fill", paint.colour()));
    }
}

/// A faint line for each dump, with its ledger as the tooltip.
fn marks(canvas: &mut Canvas, history: &History, xs: &[f64], plot: Rect) {
    let opacity = if xs.len() <= LINED_DUMPS { "0.3" } else { "0" };
    let stride = xs.len().div_ceil(MARKED_DUMPS);
    for (index, (moment, x)) in history.moments.iter().zip(xs).enumerate().step_by(stride) {
        let mut lines = vec![format!("dump {} {}", index + 1, moment.time.as_deref().unwrap_or_default())];
        let parts = ledger_parts(&moment.balance).into_iter();
        lines.extend(
            parts
                .filter(|(paint, bytes)| !paint.is_optional() || *bytes > 0)
                .map(|(paint, bytes)| format!("{} {}", paint.label(), Bytes(bytes))),
        );
        let line =
            Rect::new(x.round(), plot.y, 1.0, plot.height).filled(BACKGROUND).set("fill-opacity", opacity);
        canvas.add(
            with_tooltip(&lines)
                .add(line.set("stroke", "#000").set("stroke-opacity", 0).set("stroke-width", 9)),
        );
    }
}

/// Round places on an axis of seconds, or else of dumps, with their labels.
fn ticks(span: f64, is_time: bool, width: f64) -> Vec<(f64, String)> {
    let (unit, name) = match span {
        _ if !is_time => (1.0, ""),
        ..180.0 => (1.0, "s"),
        ..10_800.0 => (60.0, "min"),
        ..259_200.0 => (3600.0, "h"),
        _ => (86_400.0, "d"),
    };
    let steps = (0..).flat_map(|power| [1.0, 2.0, 5.0].map(|digit| digit * 10_f64.powi(power)));
    let step = steps.take(60).find(|step| step * unit / span * width >= 70.0).unwrap_or(span);
    let values = (0..).map(|index| f64::from(index) * step).take_while(|value| value * unit <= span);
    let text = |value: f64| if is_time { format!("{value} {name}") } else { format!("#{}", value + 1.0) };
    values.map(|value| (value * unit, text(value))).collect()
}
