//! Shapes and text on top of the `svg` crate, which escapes all markup.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

use dfwmalloc_cli::display::printable;
use svg::Node;
use svg::node::element::{Group, Path, Rectangle, Text, Title};

use crate::palette::{BACKGROUND, MUTED, Paint, RULE, TEXT};
use crate::text::Font;

/// The space around the content.
pub const MARGIN: f64 = 28.0;

const HEADING: Font = Font::new(15.0, TEXT).bold();
pub const BODY: Font = Font::new(13.0, TEXT);
pub const NOTE: Font = Font::new(12.0, MUTED);
pub const LABEL: Font = Font::new(11.0, MUTED);
pub const SMALL: Font = Font::new(10.0, MUTED);

/// A rectangle in pixels.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rect {
    pub x: f64,
    pub y: f64,
    pub width: f64,
    pub height: f64,
}

impl Rect {
    pub fn new(x: f64, y: f64, width: f64, height: f64) -> Self {
        Self { x, y, width, height }
    }

    pub fn right(self) -> f64 {
        self.x + self.width
    }

    pub fn bottom(self) -> f64 {
        self.y + self.height
    }

    /// With a gap taken off the right and the bottom.
    pub fn shrunk(self, gap: f64) -> Self {
        let less = |length: f64| if length > gap { length - gap } else { length };
        Self { width: less(self.width), height: less(self.height), ..self }
    }

    /// The middle part, with a share of the area.
    pub fn middle(self, share: f64) -> Self {
        let (width, height) = (self.width * share.sqrt(), self.height * share.sqrt());
        Self::new(self.x + (self.width - width) / 2.0, self.y + (self.height - height) / 2.0, width, height)
    }

    pub fn filled(self, fill: &str) -> Rectangle {
        Rectangle::new()
            .set("x", rounded(self.x))
            .set("y", rounded(self.y))
            .set("width", rounded(self.width))
            .set("height", rounded(self.height))
            .set("fill", fill)
    }
}

/// A coordinate with no more digits than anyone can see.
pub fn rounded(value: f64) -> f64 {
    (value * 10.0).round() / 10.0 + 0.0
}

/// Text that starts at `x`, on the baseline `y`.
pub fn label(text: &str, x: f64, y: f64, font: Font) -> Text {
    let text = Text::new(printable(text)).set("x", rounded(x)).set("y", rounded(y));
    let text = text.set("font-size", font.size).set("fill", font.colour);
    if font.bold { text.set("font-weight", "bold") } else { text }
}

/// Text that ends at `x`.
pub fn label_before(text: &str, x: f64, y: f64, font: Font) -> Text {
    label(text, x, y, font).set("text-anchor", "end")
}

/// Text with its middle at `x`.
pub fn label_around(text: &str, x: f64, y: f64, font: Font) -> Text {
    label(text, x, y, font).set("text-anchor", "middle")
}

/// A group that shows a tooltip.
pub fn with_tooltip(lines: &[String]) -> Group {
    Group::new().add(Title::new(Vec::from_iter(lines.iter().map(|line| printable(line))).join("\n")))
}

/// The picture's content, which grows downward from (0, 0).
#[derive(Clone)]
pub struct Canvas {
    pub content: Group,
    pub width: f64,
    /// Where the next thing goes.
    pub y: f64,
}

impl Canvas {
    pub fn new(width: f64) -> Self {
        Self { content: Group::new(), width, y: 0.0 }
    }

    pub fn add(&mut self, node: impl Into<Box<dyn Node>>) {
        self.content.append(node);
    }

    /// Draws a part that begins with a heading, as a group that `rsvg-convert --export-id` can cut out.
    pub fn part(&mut self, id: &str, draw: impl FnOnce(&mut Self)) {
        let mut part = Self { y: self.y, ..Self::new(self.width) };
        draw(&mut part);
        if part.y > self.y {
            // The rule above the heading stays outside, or it would be cut out too.
            self.add(Rect::new(0.0, self.y + 16.0, self.width, 1.0).filled(RULE));
            let back = Rect::new(-MARGIN, self.y + 18.0, self.width + 2.0 * MARGIN, part.y - self.y - 4.0);
            self.add(Group::new().set("id", id).add(back.filled(BACKGROUND)).add(part.content));
            self.y = part.y;
        }
    }

    /// One line, cut to the width.
    pub fn line(&mut self, text: &str, font: Font) {
        self.add(label(&font.fit(text, self.width), 0.0, self.y + font.size, font));
        self.y += (font.size * 1.45).round();
    }

    /// As many lines as the text needs.
    pub fn paragraph(&mut self, text: &str, font: Font) {
        font.wrap(text, self.width).iter().for_each(|line| self.line(line, font));
    }

    /// The heading of a part.
    pub fn heading(&mut self, text: &str) {
        self.y += 32.0;
        self.line(text, HEADING);
    }

    /// Swatches with their names, on as many lines as they need. `swatch` draws an entry's sample.
    pub fn legend<K>(&mut self, entries: &[(K, String)], swatch: impl Fn(&K, Rect) -> Box<dyn Node>) {
        let (font, mut x) = (Font::new(12.0, TEXT), 0.0);
        for (key, text) in entries {
            let text = font.fit(text, self.width - 18.0);
            let width = 18.0 + font.width(&text);
            if x > 0.0 && x + width > self.width {
                (x, self.y) = (0.0, self.y + 20.0);
            }
            self.add(swatch(key, Rect::new(x, self.y + 2.0, 12.0, 12.0)));
            self.add(label(&text, x + 18.0, self.y + 12.0, font));
            x = (x + width + 10.0).round();
        }
        self.y += 20.0;
    }
}

/// A legend's sample of a paint.
pub fn swatch(paint: &Paint, rect: Rect) -> Box<dyn Node> {
    let sample = rect.filled(&paint.fill());
    if *paint == Paint::Absent { sample.set("stroke", RULE) } else { sample }.into()
}

/// Many rectangles, which become one path for each paint.
#[derive(Default)]
pub struct Ink(BTreeMap<Paint, Vec<Rect>>);

impl Ink {
    /// Adds a rectangle, or widens the last one if it continues it.
    pub fn fill(&mut self, paint: Paint, rect: Rect) {
        if rounded(rect.width) <= 0.0 || rounded(rect.height) <= 0.0 {
            return;
        }
        let rects = self.0.entry(paint).or_default();
        match rects.last_mut() {
            Some(last) if (last.right(), last.y, last.height) == (rect.x, rect.y, rect.height) => {
                last.width += rect.width;
            }
            _ => rects.push(rect),
        }
    }

    /// Fills a rectangle from the bottom up, each layer in proportion to its bytes.
    pub fn stack(&mut self, layers: &[(Paint, u64)], rect: Rect) {
        let total = layers.iter().map(|layer| layer.1).sum::<u64>().max(1) as f64;
        let (mut below, mut bottom) = (0, rect.bottom());
        for &(paint, bytes) in layers {
            below += bytes;
            let top = rounded(rect.bottom() - rect.height * below as f64 / total);
            self.fill(paint, Rect { y: top, height: bottom - top, ..rect });
            bottom = top;
        }
    }

    /// Moves the paths into a group, and notes which paints they use.
    pub fn pour(self, group: &mut Group, paints: &mut BTreeSet<Paint>) {
        for (paint, rects) in self.0 {
            let (mut data, mut at) = (String::new(), (0.0, 0.0));
            for rect in rects {
                let [x, y, width, height] = [rect.x, rect.y, rect.width, rect.height].map(rounded);
                let (dx, dy) = (rounded(x - at.0), rounded(y - at.1));
                // Writing to a string cannot fail.
                let _ = write!(data, "m{dx} {dy}h{width}v{height}h-{width}z");
                at = (x, y);
            }
            paints.insert(paint);
            group.append(Path::new().set("class", paint.class()).set("fill", paint.fill()).set("d", data));
        }
    }
}
