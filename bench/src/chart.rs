//! Dot charts: a row for each workload, a mark for each contender, on a logarithmic axis.

use crate::comparison::Comparison;
use crate::contender::{Contender, PEERS};
use crate::statistics::Ratio;
use svg::Document;
use svg::node::element::{Group, Line, Path, Rectangle, Text, Title};

const LABELS_WIDTH: f64 = 165.0;
const PANEL_WIDTH: f64 = 380.0;
const PANEL_GAP: f64 = 44.0;
const ROWS_TOP: f64 = 92.0;
const ROW_HEIGHT: f64 = 26.0;
const INK: &str = "#1f2328";

/// Colours that colour-blind readers can tell apart, and a shape for each peer besides.
const PEER_MARKS: [(&str, &str); PEERS.len()] = [
    ("#6e7781", "M-4-4h8v8h-8z"),
    ("#0072b2", "M0-5l5 9h-10z"),
    ("#56b4e9", "M0 5l5-9h-10z"),
    ("#009e73", "M-4.5 0a4.5 4.5 0 1 0 9 0a4.5 4.5 0 1 0-9 0"),
    ("#cc79a7", "M-5 0h10M0-5v10"),
    ("#e69f00", "M-4-4l8 8M-4 4l8-8"),
];
const OUR_COLOURS: [&str; 4] = ["#d62718", "#1f2328", "#7b3294", "#8c510a"];
const OUR_SHAPE: &str = "M0-7l6 7l-6 7l-6-7z";

/// What a panel's axis shows.
#[derive(Clone, Copy, PartialEq)]
pub enum Scale {
    /// Ratios to the comparison's baseline, with a last row for the geometric mean.
    Ratio,
    Absolute,
}

pub struct Panel<'a> {
    pub title: String,
    pub comparison: &'a Comparison<'a>,
}

/// The least, central and greatest value of one contender in one row.
type Range = [f64; 3];

fn with_interval(ratio: Ratio) -> Range {
    let [low, high] = ratio.interval.unwrap_or([ratio.value; 2]);
    [low, ratio.value, high]
}

impl Panel<'_> {
    /// Indexed by row, then by contender.
    fn ranges(&self, scale: Scale) -> Vec<Vec<Option<Range>>> {
        let (comparison, results) = (self.comparison, self.comparison.results);
        let range = |workload: &str, contender: &Contender| {
            let unit = if scale == Scale::Ratio { comparison.baseline(workload)? } else { 1.0 };
            let summary = comparison.summary(workload, &contender.name)?;
            let range = [summary.least, summary.centre, summary.most].map(|value| value / unit);
            range.iter().all(|value| value.is_normal()).then_some(range)
        };
        let row = |workload: &String| results.contenders.iter().map(|c| range(workload, c)).collect();
        let mut rows: Vec<Vec<_>> = results.workloads.iter().map(row).collect();
        if scale == Scale::Ratio {
            rows.push(
                results
                    .contenders
                    .iter()
                    .map(|c| comparison.mean_ratio(&c.name).map(with_interval))
                    .collect(),
            );
        }
        rows
    }

    fn draw(&self, scale: Scale, left: f64) -> Group {
        let rows = self.ranges(scale);
        let axis = Axis::covering(rows.iter().flatten().flatten().map(|range| range[1]));
        let mut group = Group::new().set("transform", format!("translate({left} 0)"));
        group = group.add(text(&self.title, 0.0, ROWS_TOP - 32.0, "start").set("font-weight", "bold"));
        for tick in axis.ticks() {
            let (x, bottom) = (axis.x(tick), ROWS_TOP + rows.len() as f64 * ROW_HEIGHT);
            let colour = if scale == Scale::Ratio && tick == 1.0 { INK } else { "#d0d7de" };
            let label = if scale == Scale::Ratio { format!("{tick}×") } else { tick.to_string() };
            group = group.add(line([x, ROWS_TOP], [x, bottom], colour)).add(text(
                &label,
                x,
                ROWS_TOP - 8.0,
                "middle",
            ));
        }
        let contenders = &self.comparison.results.contenders;
        for (row, ranges) in rows.iter().enumerate() {
            for (index, range) in ranges.iter().enumerate() {
                let Some([least, centre, most]) = *range else { continue };
                let y = row_middle(row) + offset_in_row(contenders, index);
                let tooltip = Title::new(format!("{}: {centre:.2}", contenders[index].name));
                let whisker = line([axis.x(least), y], [axis.x(most), y], style(contenders, index).0);
                group = group.add(whisker).add(mark(contenders, index, axis.x(centre), y).add(tooltip));
            }
        }
        group
    }
}

struct Axis {
    least: f64,
    most: f64,
}

impl Axis {
    fn covering(values: impl Iterator<Item = f64>) -> Self {
        let (least, most) =
            values.map(|v| (v, v)).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1))).unwrap_or((1.0, 1.0));
        let margin = (most / least).powf(0.04).max(1.1);
        Self { least: least / margin, most: most * margin }
    }

    fn x(&self, value: f64) -> f64 {
        let share = (value / self.least).ln() / (self.most / self.least).ln();
        (share.clamp(0.0, 1.0) * PANEL_WIDTH * 10.0).round() / 10.0
    }

    /// Round values, the roundest first, as many as have room for their labels.
    fn ticks(&self) -> Vec<f64> {
        const LABEL_ROOM: f64 = 40.0;
        let mut ticks: Vec<f64> = Vec::new();
        for hundredths in [100.0, 200.0, 500.0, 300.0, 150.0, 700.0, 800.0, 120.0, 900.0, 110.0] {
            for decade in [1, 10, 100, 1000, 10_000, 100_000, 1_000_000] {
                let tick = hundredths * f64::from(decade) / 10_000.0;
                let has_room = ticks.iter().all(|&other| (self.x(other) - self.x(tick)).abs() >= LABEL_ROOM);
                if (self.least..=self.most).contains(&tick) && has_room {
                    ticks.push(tick);
                }
            }
        }
        ticks
    }
}

fn row_middle(row: usize) -> f64 {
    ROWS_TOP + (row as f64 + 0.5) * ROW_HEIGHT
}

/// Peers alternate above and below the middle, so that close figures do not hide each other.
fn offset_in_row(contenders: &[Contender], index: usize) -> f64 {
    if contenders[index].is_peer { [-5.0, 5.0][index % 2] } else { 0.0 }
}

/// A peer has the same mark in every chart.
fn style(contenders: &[Contender], index: usize) -> (&'static str, &'static str) {
    let peer_number = |contender: &Contender| PEERS.iter().position(|peer| *peer == contender.name);
    let earlier_others = contenders[..index].iter().filter(|other| peer_number(other).is_none()).count();
    let other = (OUR_COLOURS[earlier_others % OUR_COLOURS.len()], OUR_SHAPE);
    peer_number(&contenders[index]).map_or(other, |peer| PEER_MARKS[peer])
}

fn mark(contenders: &[Contender], index: usize, x: f64, y: f64) -> Path {
    let (colour, shape) = style(contenders, index);
    let fill = if contenders[index].is_peer { "none" } else { colour };
    let path = Path::new().set("d", shape).set("transform", format!("translate({x} {y})"));
    path.set("fill", fill).set("stroke", colour).set("stroke-width", 1.6)
}

fn text(content: &str, x: f64, y: f64, anchor: &str) -> Text {
    Text::new(content).set("x", x).set("y", y).set("text-anchor", anchor)
}

fn line(from: [f64; 2], to: [f64; 2], colour: &str) -> Line {
    Line::new().set("x1", from[0]).set("y1", from[1]).set("x2", to[0]).set("y2", to[1]).set("stroke", colour)
}

fn band(y: f64, width: f64, height: f64, colour: &str) -> Rectangle {
    Rectangle::new().set("y", y).set("width", width).set("height", height).set("fill", colour)
}

/// Returns the legend and the width that it needs.
fn legend(contenders: &[Contender]) -> (Group, f64) {
    let (mut group, mut x) = (Group::new(), LABELS_WIDTH + 6.0);
    for (index, contender) in contenders.iter().enumerate() {
        group =
            group.add(mark(contenders, index, x, 22.0)).add(text(&contender.name, x + 12.0, 26.0, "start"));
        x += 38.0 + 7.5 * contender.name.len() as f64;
    }
    (group, x)
}

/// Draws two panels of the same results side by side.
pub fn draw(panels: [Panel; 2], scale: Scale) -> String {
    let results = panels[0].comparison.results;
    let mut labels: Vec<&str> = results.workloads.iter().map(String::as_str).collect();
    let mut footnote = "Further left is better. Lines span all runs.".to_owned();
    if scale == Scale::Ratio {
        labels.push("Geometric mean");
        footnote += " The last row compares with one contender throughout, and its lines are 95% intervals.";
    }
    let (legend, legend_width) = legend(&results.contenders);
    let width = legend_width.max(LABELS_WIDTH + 2.0 * PANEL_WIDTH + PANEL_GAP + 24.0);
    let height = ROWS_TOP + labels.len() as f64 * ROW_HEIGHT + 34.0;
    let mut document = Document::new().set("viewBox", (0.0, 0.0, width, height)).set("width", width);
    document =
        document.set("height", height).set("font-family", "sans-serif").set("font-size", 12).set("fill", INK);
    document = document.add(band(0.0, width, height, "#fff")).add(legend);
    for (row, label) in labels.iter().enumerate() {
        let is_mean = row == results.workloads.len();
        let colour = if is_mean { "#fff3cd" } else { ["#f3f5f7", "#fff"][row % 2] };
        document = document.add(band(row_middle(row) - ROW_HEIGHT / 2.0, width, ROW_HEIGHT, colour));
        document = document.add(text(label, LABELS_WIDTH - 12.0, row_middle(row) + 4.0, "end"));
    }
    for (index, panel) in panels.iter().enumerate() {
        document = document.add(panel.draw(scale, LABELS_WIDTH + index as f64 * (PANEL_WIDTH + PANEL_GAP)));
    }
    document.add(text(&footnote, LABELS_WIDTH, height - 12.0, "start").set("fill", "#57606a")).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_axis_is_logarithmic_with_round_ticks() {
        let axis = Axis { least: 0.5, most: 8.0 };
        assert_eq!([0.5, 2.0, 8.0, 99.0].map(|value| axis.x(value)), [0.0, 190.0, 380.0, 380.0]);
        assert_eq!(axis.ticks()[..4], [1.0, 2.0, 0.5, 5.0]);
    }
}
