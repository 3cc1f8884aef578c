//! Draws heap dumps: as an SVG picture, or as a viewer in one HTML file.
//!
//! Every figure comes from `dfwmalloc-analysis`. `picture` holds the summary at the top, `map` the tiles
//! below it, and `viewer` packs dumps for the script in this crate's `viewer/` folder.

#![forbid(unsafe_code)]

mod arguments;
mod canvas;
mod map;
mod palette;
mod picture;
mod selection;
mod text;
mod viewer;
mod wording;

use std::io::IsTerminal;
use std::path::PathBuf;

use clap::CommandFactory;
use dfwmalloc_analysis::{Analysis, History, Moment};
use dfwmalloc_cli::display::Count;
use dfwmalloc_cli::{output, series};
use dfwmalloc_protocol::dump::Dump;
use dfwmalloc_protocol::reader;

pub use arguments::Arguments;
use viewer::Viewer;

/// A failure, worded for the user.
pub type Error = Box<dyn std::error::Error>;

/// The most dumps in one series.
const DUMP_LIMIT: usize = 10_000;

/// The command line's definition.
pub fn command() -> clap::Command {
    Arguments::command()
}

/// Reads the dumps and writes the picture or the viewer. On an error nothing is written.
pub fn run(arguments: &Arguments) -> Result<(), Error> {
    let paths = inputs(arguments)?;
    let mut viewer = arguments.html.then(Viewer::default);
    let mut moments = Vec::new();
    // Only the first and the last dump stay in memory.
    let mut ends: Vec<Dump> = Vec::new();
    for path in &paths {
        ends.truncate(1);
        ends.push(reader::read_path(path, reader::Options { partial: arguments.partial })?);
        if paths.len() > 1 || viewer.is_some() {
            let analysis = Analysis::new(&ends[ends.len() - 1]);
            moments.push(Moment::of(&analysis));
            if let Some(viewer) = &mut viewer {
                viewer.add(&analysis, arguments)?;
            }
        }
    }
    let last = || Analysis::new(&ends[ends.len() - 1]);
    let history = (paths.len() > 1).then(|| History::new(moments, &Analysis::new(&ends[0]), &last()));
    let document = match viewer {
        Some(viewer) => viewer.finish(history.as_ref(), arguments)?,
        None => picture::draw(&last(), history.as_ref(), arguments)?,
    };
    Ok(output::write_to(arguments.output.as_deref(), |out| out.write_all(document.as_bytes()))?)
}

fn inputs(arguments: &Arguments) -> Result<Vec<PathBuf>, Error> {
    let dumps = series::expand(&arguments.dumps)?;
    if dumps.is_empty() && std::io::stdin().is_terminal() {
        return Err(
            "no dump to draw. Name a file, or pipe one in: dfwmalloc-fragtool PID | dfwmalloc-svg".into()
        );
    }
    if dumps.len() > DUMP_LIMIT {
        return Err(format!("a series has at most {} dumps. Leave some out", Count(DUMP_LIMIT as u64)).into());
    }
    let dumps = if dumps.is_empty() { vec!["-".into()] } else { dumps };
    output::protect(&dumps, arguments.output.as_deref())?;
    Ok(dumps)
}
