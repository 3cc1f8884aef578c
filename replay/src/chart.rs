//! The lecture's chart: payload, peak payload, perfect fit and each heap, over the operations.

use dfwmalloc_cli::display::{Bytes, Count, printable, shorten};
use svg::Document;
use svg::node::element::{Group, Line, Polygon, Polyline, Rectangle, Text};

use crate::outcome::{Kind, Outcome};
use crate::trace::Summary;

const LEFT: f64 = 64.0;
const RIGHT: f64 = 700.0;
const TOP: f64 = 76.0;
const BOTTOM: f64 = 460.0;
const LEGEND_STEP: f64 = 36.0;
/// Okabe and Ito's colours, which colour-blind readers can tell apart. Dashes mark the second round.
const COLOURS: [&str; 6] = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"];
const PAYLOAD: &str = "#d5dbe3";

struct Series {
    name: String,
    detail: String,
    /// As multiples of the peak payload.
    values: Vec<f64>,
    peak: f64,
    colour: &'static str,
    dashes: &'static str,
}

impl Series {
    fn new(name: &str, detail: String, curve: &[u64], unit: u64, style: [&'static str; 2]) -> Self {
        let values: Vec<_> = curve.iter().map(|&bytes| bytes as f64 / unit.max(1) as f64).collect();
        let name = shorten(&printable(name.rsplit('/').next().unwrap_or(name)), 26).to_string();
        let peak = values.iter().copied().fold(0.0, f64::max);
        Self { name, detail, values, peak, colour: style[0], dashes: style[1] }
    }

    fn of(outcome: &Outcome, trace_peak: u64, style: [&'static str; 2]) -> Self {
        let heap = Bytes(outcome.peak_heap);
        let detail = match outcome.overhead {
            _ if outcome.failed > 0 => format!("{heap}, out of memory"),
            Some(overhead) => format!("{heap}, {:.1}% overhead", overhead * 100.0),
            None => heap.to_string(),
        };
        // A real allocator may have run several copies of the trace.
        let unit = if outcome.kind == Kind::Allocator { outcome.peak_payload } else { trace_peak };
        Self::new(&outcome.name, detail, &outcome.curve, unit, style)
    }

    fn pen(&self, points: String) -> Polyline {
        let line = Polyline::new().set("points", points).set("fill", "none").set("stroke-linejoin", "round");
        line.set("stroke", self.colour).set("stroke-dasharray", self.dashes).set("stroke-width", 1.8)
    }
}

pub fn draw(title: &str, summary: &Summary, perfect_fit: &Outcome, outcomes: &[Outcome]) -> Document {
    let series = all_series(summary, perfect_fit, outcomes);
    let scale = Scale::new(summary, series.iter().map(|series| series.peak).fold(1.0, f64::max));
    let height = (BOTTOM + 56.0).max(TOP + LEGEND_STEP * series.len() as f64);
    let mut document = Document::new()
        .set("viewBox", (0, 0, 1000, height))
        .set("width", 1000)
        .set("height", height)
        .set("font-family", "sans-serif")
        .set("font-size", 12)
        .add(Rectangle::new().set("width", "100%").set("height", "100%").set("fill", "white"))
        .add(label(&shorten(&printable(title), 60), LEFT, 32.0).set("font-size", 18).set("fill", "black"))
        .add(label("Memory, as a multiple of the peak payload", LEFT, 56.0))
        .add(scale.axes());
    for (index, series) in series.iter().enumerate().rev() {
        let (points, y) = (scale.points(&series.values), TOP + 6.0 + LEGEND_STEP * index as f64);
        let mut key = series.pen(format!("{},{y} {},{y}", RIGHT + 44.0, RIGHT + 70.0));
        if series.colour == PAYLOAD {
            key = key.set("stroke-width", 12);
            let outline = format!("{points} {RIGHT},{BOTTOM}");
            document = document.add(Polygon::new().set("points", outline).set("fill", PAYLOAD));
        } else {
            document = document.add(series.pen(points));
        }
        let name = label(&series.name, RIGHT + 78.0, y + 4.0).set("font-weight", "bold").set("fill", "black");
        document = document.add(key).add(name).add(label(&series.detail, RIGHT + 78.0, y + 19.0));
    }
    document
}

/// From the highest to the lowest, so that the legend follows the lines.
fn all_series(summary: &Summary, perfect_fit: &Outcome, outcomes: &[Outcome]) -> Vec<Series> {
    let (peak, payload) = (summary.payload.peak(), &summary.payload.values);
    let so_far = payload.iter().scan(0, |highest, &bytes| {
        *highest = bytes.max(*highest);
        Some(*highest)
    });
    let styles = ["none", "8 3", "2 2"].into_iter().flat_map(|dashes| COLOURS.map(|colour| [colour, dashes]));
    let others = outcomes.iter().filter(|outcome| outcome.name != perfect_fit.name).zip(styles.cycle());
    let mut series: Vec<_> = others.map(|(outcome, style)| Series::of(outcome, peak, style)).collect();
    series.push(Series::of(perfect_fit, peak, ["black", "5 4"]));
    series.sort_by(|a, b| b.peak.total_cmp(&a.peak));
    let so_far: Vec<_> = so_far.collect();
    series.push(Series::new("peak payload", Bytes(peak).to_string(), &so_far, peak, ["#7a8491", "none"]));
    series.push(Series::new(
        "payload",
        "bytes that the program holds".into(),
        payload,
        peak,
        [PAYLOAD, "none"],
    ));
    series
}

struct Scale {
    operations: f64,
    stride: f64,
    highest: f64,
}

impl Scale {
    fn new(summary: &Summary, highest: f64) -> Self {
        let step = round_step(highest);
        let (operations, stride) = (summary.operations as f64, summary.payload.stride() as f64);
        Self { operations, stride, highest: (highest / step).ceil() * step }
    }

    fn x(&self, operation: f64) -> f64 {
        LEFT + (RIGHT - LEFT) * (operation / self.operations).min(1.0)
    }

    fn y(&self, value: f64) -> f64 {
        BOTTOM - (BOTTOM - TOP) * value / self.highest
    }

    fn points(&self, values: &[f64]) -> String {
        let values = [0.0].iter().chain(values).enumerate();
        let points =
            values.map(|(i, &value)| format!("{:.1},{:.1}", self.x(i as f64 * self.stride), self.y(value)));
        points.collect::<Vec<_>>().join(" ")
    }

    fn axes(&self) -> Group {
        let centred = |text: &str, x, y| label(text, x, y).set("text-anchor", "middle");
        let mut axes = Group::new().add(centred("Operations", (LEFT + RIGHT) / 2.0, BOTTOM + 40.0));
        for value in ticks(self.highest, round_step(self.highest)) {
            let y = self.y(value);
            let rule = Line::new().set("x1", LEFT).set("x2", RIGHT).set("y1", y).set("y2", y);
            let text = label(&format!("{}", value as f32), LEFT - 8.0, y + 4.0).set("text-anchor", "end");
            axes = axes.add(rule.set("stroke", "#e6e8eb")).add(text);
        }
        for operation in ticks(self.operations, round_step(self.operations).max(1.0)) {
            axes = axes.add(centred(&Count(operation as u64).to_string(), self.x(operation), BOTTOM + 18.0));
        }
        axes
    }
}

/// 1, 2 or 5 times a power of ten, for at most seven steps.
fn round_step(range: f64) -> f64 {
    let power = 10f64.powf((range / 7.0).log10().floor());
    [1.0, 2.0, 5.0].into_iter().find(|factor| range / (factor * power) < 7.001).unwrap_or(10.0) * power
}

fn ticks(range: f64, step: f64) -> impl Iterator<Item = f64> {
    (0..=(range / step + 1e-6) as u32).map(move |index| f64::from(index) * step)
}

fn label(text: &str, x: f64, y: f64) -> Text {
    Text::new(text).set("x", x).set("y", y).set("fill", "#4a525c")
}
