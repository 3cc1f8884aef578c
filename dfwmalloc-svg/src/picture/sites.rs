//! The call sites that pin most, each with its share of the pinned and of the live bytes.

use dfwmalloc_analysis::{Analysis, Site};
use dfwmalloc_cli::display::{Bytes, Percent, shorten};

use crate::canvas::{BODY, Canvas, NOTE, Rect, label, label_before, swatch, with_tooltip};
use crate::palette::{LIME, PANEL, Paint, USED_TEXT};
use crate::text::Font;
use crate::wording::{TEXT_LIMIT, counted, site_name, site_places, site_summary};

const SHOWN: usize = 5;
const TOOLTIP_FRAMES: usize = 16;

pub fn draw(canvas: &mut Canvas, analysis: &Analysis<'_>) {
    let Some(sites) = analysis.sites() else { return };
    let pinned = analysis.ledger.free_pinned;
    let notable = sites.ranked.iter().take(SHOWN).take_while(|site| site.pinned.bytes > pinned / 100);
    let notable: Vec<_> = notable.collect();
    if notable.is_empty() {
        return;
    }
    canvas.heading("Call sites that pin most");
    canvas.legend(
        &[(Paint::Pinned, "share of pinned bytes".into()), (Paint::Used, "share of live bytes".into())],
        swatch,
    );
    notable.iter().for_each(|site| entry(canvas, site, analysis));
    let others: u64 = sites.ranked[notable.len()..].iter().map(|site| site.pinned.bytes).sum();
    canvas.y += 6.0;
    let note = format!(
        "Estimated from {}. Other sites pin {}, and {} is not attributed.",
        counted(sites.samples, "sample"),
        Bytes(others),
        Bytes(sites.unattributed)
    );
    canvas.paragraph(&note, NOTE);
}

fn entry(canvas: &mut Canvas, site: &Site, analysis: &Analysis<'_>) {
    let (y, frames) = (canvas.y + 8.0, site.frames(analysis.dump.metadata()));
    let stack = frames.iter().take(TOOLTIP_FRAMES).map(|frame| shorten(frame, TEXT_LIMIT).into());
    let mut group = with_tooltip(&Vec::from_iter([site_summary(site, analysis)].into_iter().chain(stack)));
    let bar_width = (canvas.width * 0.16).floor();
    let shares = [
        (Percent::of(site.pinned.bytes, analysis.ledger.free_pinned), Paint::Pinned, LIME, y),
        (Percent::of(site.live.bytes, analysis.heap.live), Paint::Used, USED_TEXT, y + 16.0),
    ];
    for (share, paint, colour, y) in shares {
        group = group
            .add(label_before(&share.to_string(), 32.0, y + 11.0, Font::new(11.0, colour)))
            .add(Rect::new(38.0, y, bar_width, 14.0).filled(PANEL))
            .add(Rect::new(38.0, y, bar_width * share.0.min(100.0) / 100.0, 14.0).filled(paint.colour()));
    }
    let (x, font) = (bar_width + 52.0, Font::new(13.0, LIME).bold());
    let (bytes, margin) = (Bytes(site.pinned.bytes).to_string(), format!("± {}", Bytes(site.pinned.margin)));
    let figure_x = x + 64.0;
    let (left, small) = (figure_x + 14.0, Font { size: 11.0, ..NOTE });
    let room = canvas.width - left;
    group = group
        .add(label_before(&bytes, figure_x, y + 12.0, font))
        .add(label_before(&margin, figure_x, y + 28.0, small))
        .add(label(&BODY.fit(&site_name(&frames), room), left, y + 12.0, BODY))
        .add(label(&small.fit(&site_places(&frames), room), left, y + 28.0, small));
    canvas.add(group);
    canvas.y += 40.0;
}
