//! The functions that pin or hold most, each with its share of the pinned and of the live bytes, and those that grew.

use dfwmalloc_analysis::{Analysis, Cure, Function, Ranking, SitesGrowth, frames_of};
use dfwmalloc_cli::display::{Bytes, Percent, SignedBytes, shorten};

use crate::canvas::{BODY, Canvas, LABEL, NOTE, Rect, label, label_before, swatch, with_tooltip};
use crate::palette::{LIME, PANEL, Paint, USED_TEXT};
use crate::text::Font;
use crate::wording::{TEXT_LIMIT, counted, site_name, site_places, site_summary};

const SHOWN: usize = 5;
const TOOLTIP_FRAMES: usize = 16;

pub fn draw(canvas: &mut Canvas, analysis: &Analysis<'_>) {
    let Some(sites) = analysis.sites() else { return };
    let (ranking, least) = (sites.ranking, analysis.ranked_bytes(sites.ranking) / 100);
    let bytes = |function: &Function| ranking.of(&function.total).bytes;
    let count = sites.functions.iter().take(SHOWN).take_while(|function| bytes(function) > least).count();
    if count == 0 {
        return;
    }
    let verb = if ranking == Ranking::Live { "hold" } else { "pin" };
    canvas.heading(&format!("Call sites that {verb} most"));
    canvas.legend(
        &[(Paint::Pinned, "share of pinned bytes".into()), (Paint::Used, "share of live bytes".into())],
        swatch,
    );
    let (notable, others) = sites.functions.split_at(count);
    notable.iter().for_each(|function| entry(canvas, function, ranking, analysis));
    canvas.y += 6.0;
    let note = format!(
        "Estimated from {}. Other sites {verb} {}, and {} is not attributed.",
        counted(sites.samples, "sample"),
        Bytes(others.iter().map(bytes).sum()),
        Bytes(sites.unranked())
    );
    canvas.paragraph(&note, NOTE);
}

fn entry(canvas: &mut Canvas, function: &Function, ranking: Ranking, analysis: &Analysis<'_>) {
    let (y, site, width) = (canvas.y + 8.0, &function.total, bar_width(canvas));
    let mut group = with_tooltip(&tooltip(site_summary(site, analysis), &function.frames));
    let shares = [
        (Percent::of(site.pinned.bytes, analysis.ledger.free_pinned), Paint::Pinned, LIME, y),
        (Percent::of(site.live.bytes, analysis.heap.live), Paint::Used, USED_TEXT, y + 16.0),
    ];
    for (share, paint, colour, y) in shares {
        group = group
            .add(label_before(&share.to_string(), 32.0, y + 11.0, Font::new(11.0, colour)))
            .add(Rect::new(38.0, y, width, 14.0).filled(PANEL))
            .add(Rect::new(38.0, y, width * share.0.min(100.0) / 100.0, 14.0).filled(paint.colour()));
    }
    let (figure, colour) = (ranking.of(site), if ranking == Ranking::Live { USED_TEXT } else { LIME });
    let caption = Caption {
        figure: Bytes(figure.bytes).to_string(),
        margin: figure.margin,
        colour,
        frames: &function.frames,
        stacks: function.sites.len(),
    };
    caption.draw(canvas, group);
    if let Some(advice) = advice(function, analysis).filter(|_| ranking == Ranking::Pinned) {
        let (left, font) = (text_start(canvas), Font::new(12.0, LIME));
        canvas.add(label(&font.fit(&advice, canvas.width - left), left, canvas.y + 12.0, font));
        canvas.y += 18.0;
    }
}

fn advice(function: &Function, analysis: &Analysis<'_>) -> Option<String> {
    let maker = || {
        let maker = frames_of(function.total.among?, analysis.dump.metadata());
        Some(site_name(&maker))
    };
    Some(match function.total.cure? {
        Cure::Compact => "Among its own dead blocks: compact it, or free in order of allocation.".into(),
        Cure::Move => {
            format!(
                "Moving it saves {}: it lies among dead blocks of {}",
                Bytes(function.total.pinned_alone.bytes),
                maker()?
            )
        }
        Cure::MoveWithNeighbours => {
            format!("Move it and its neighbours: it lies among dead blocks of {}", maker()?)
        }
    })
}

/// The functions that grew by more than the sample's error.
pub fn draw_growth(canvas: &mut Canvas, growth: &SitesGrowth) {
    let grown = Vec::from_iter(growth.functions.iter().filter(|it| it.live.is_certain()).take(SHOWN));
    let Some(most) = grown.first().map(|function| function.live.bytes()) else { return };
    canvas.heading("Call sites that grew, first dump to last");
    for function in grown.iter().filter(|function| function.live.bytes() >= most / 100) {
        let (live, y, width) = (function.live, canvas.y + 16.0, bar_width(canvas) + 38.0);
        let summary = format!("Held {}, and now {}.", Bytes(live.before.bytes), Bytes(live.after.bytes));
        let group = with_tooltip(&tooltip(summary, &function.frames))
            .add(Rect::new(0.0, y, width, 14.0).filled(PANEL))
            .add(
                Rect::new(0.0, y, width * live.bytes() as f64 / most as f64, 14.0)
                    .filled(Paint::Used.colour()),
            );
        let caption = Caption {
            figure: SignedBytes(live.bytes()).to_string(),
            margin: live.margin(),
            colour: USED_TEXT,
            frames: &function.frames,
            stacks: function.sites.len(),
        };
        caption.draw(canvas, group);
    }
}

fn tooltip(summary: String, frames: &[String]) -> Vec<String> {
    let stack = frames.iter().take(TOOLTIP_FRAMES).map(|frame| shorten(frame, TEXT_LIMIT).into());
    [summary].into_iter().chain(stack).collect()
}

fn bar_width(canvas: &Canvas) -> f64 {
    (canvas.width * 0.16).floor()
}

fn text_start(canvas: &Canvas) -> f64 {
    bar_width(canvas) + 138.0
}

/// What stands beside a function's bars.
struct Caption<'a> {
    figure: String,
    margin: u64,
    colour: &'static str,
    frames: &'a [String],
    stacks: usize,
}

impl Caption<'_> {
    fn draw(&self, canvas: &mut Canvas, bars: svg::node::element::Group) {
        let (y, left) = (canvas.y + 8.0, text_start(canvas));
        let (room, mut places) = (canvas.width - left, site_places(self.frames));
        if self.stacks > 1 {
            let separator = if places.is_empty() { "" } else { " · " };
            places = format!("{}{separator}{places}", counted(self.stacks as u64, "call stack"));
        }
        canvas.add(
            bars.add(label_before(&self.figure, left - 14.0, y + 12.0, Font::new(13.0, self.colour).bold()))
                .add(label_before(&format!("± {}", Bytes(self.margin)), left - 14.0, y + 28.0, LABEL))
                .add(label(&BODY.fit(&site_name(self.frames), room), left, y + 12.0, BODY))
                .add(label(&LABEL.fit(&places, room), left, y + 28.0, LABEL)),
        );
        canvas.y += 40.0;
    }
}
