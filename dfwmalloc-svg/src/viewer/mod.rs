//! The viewer: one HTML file with the script from `viewer/` and a frame for each dump.

mod frame;
mod types;

use std::fmt::Write;

use dfwmalloc_analysis::{Analysis, History};
use dfwmalloc_cli::display::Bytes;
use serde_json::{Value, json};

use crate::palette::{self, Paint, ledger_parts};
use crate::{Arguments, Error, wording};

const PAGE: &str = include_str!("../../viewer/page.html");
const STYLE: &str = include_str!("../../viewer/style.css");
/// In order of dependency. Together they make one script.
const SCRIPTS: [&str; 10] = [
    include_str!("../../viewer/format.js"),
    include_str!("../../viewer/frame.js"),
    include_str!("../../viewer/layout.js"),
    include_str!("../../viewer/geometry.js"),
    include_str!("../../viewer/raster.js"),
    include_str!("../../viewer/painter.js"),
    include_str!("../../viewer/camera.js"),
    include_str!("../../viewer/panels.js"),
    include_str!("../../viewer/controls.js"),
    include_str!("../../viewer/viewer.js"),
];
/// The most data in one viewer. A browser cannot hold a much longer string.
const BYTE_LIMIT: usize = 400 << 20;

/// The frames so far.
#[derive(Default)]
pub struct Viewer {
    /// An element for each frame, which the script unpacks when it is first shown.
    frames: String,
    extents: frame::Extents,
    /// Why the selection matches nothing, until some dump has a row that it matches.
    mismatch: Option<String>,
}

impl Viewer {
    pub fn add(&mut self, analysis: &Analysis<'_>, arguments: &Arguments) -> Result<(), Error> {
        if self.frames.is_empty() || self.mismatch.is_some() {
            self.mismatch = arguments.selection.mismatch(analysis);
        }
        let frame = frame::pack(analysis, arguments, &mut self.extents);
        writeln!(
            self.frames,
            r#"<script type="application/json" class="frame">{}</script>"#,
            embedded(&frame)
        )?;
        if self.frames.len() > BYTE_LIMIT {
            let limit = Bytes(BYTE_LIMIT as u64);
            return Err(format!("the viewer would exceed {limit}. Give fewer dumps, or choose rows with --arena or --size-class").into());
        }
        Ok(())
    }

    pub fn finish(self, history: Option<&History>, arguments: &Arguments) -> Result<String, Error> {
        if let Some(mismatch) = self.mismatch {
            return Err(mismatch.into());
        }
        let paints = Paint::ALL.map(|paint| {
            json!({ "name": paint.class(), "colour": paint.colour(), "label": paint.label(), "hatched": paint.is_hatched() })
        });
        let history = history.map(|history| {
            let ledgers = history.moments.iter().map(|moment| ledger_parts(&moment.balance).map(|part| part.1));
            json!({ "verdict": wording::verdict(history), "caveats": history.caveats(), "ledgers": Vec::from_iter(ledgers) })
        });
        let shared = json!({
            "paints": paints,
            "strips": self.extents.into_json(),
            "history": history,
            "selection": arguments.selection.description(),
            "address": arguments.selection.marked_address().map(|address| format!("{address:#x}")),
        });
        let data = format!(r#"<script type="application/json" id="shared">{}</script>"#, embedded(&shared));
        // The data goes in last, so that nothing in it is taken for a placeholder.
        Ok(PAGE
            .replacen("/* style */", &(colour_variables() + STYLE), 1)
            .replacen("/* script */", &format!("'use strict';\n{}", SCRIPTS.join("\n")), 1)
            .replacen("<!-- data -->", &(self.frames + &data), 1))
    }
}

/// JSON that cannot end its `script` element or open a comment in it.
fn embedded(value: &Value) -> String {
    value.to_string().replace('<', "\\u003c")
}

fn colour_variables() -> String {
    let colours = [
        ("background", palette::BACKGROUND),
        ("panel", palette::PANEL),
        ("rule", palette::RULE),
        ("text", palette::TEXT),
        ("muted", palette::MUTED),
        ("used-text", palette::USED_TEXT),
        ("accent", palette::ACCENT),
        ("lime", palette::LIME),
    ];
    format!(":root {{ {} }}\n", colours.map(|(name, colour)| format!("--{name}: {colour};")).join(" "))
}
