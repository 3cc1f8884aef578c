//! Builds the library over a grid of build options, and replays a trace on each.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use clap::Args;
use dfwmalloc_cli::display::Count;
use dfwmalloc_cli::output;

use crate::real::{Library, Load, Runner, Spool};
use crate::{say, trace};

const FOLDER: &str = "target/tune";
/// Each build is timed this often, in turn with the others, so that a busy moment favours none.
const ROUNDS: usize = 7;

#[derive(Args)]
pub struct Tune {
    trace: PathBuf,
    /// NAME=VALUE,VALUE,... for each build option. Every combination is built, with the default too
    #[arg(required = true)]
    grid: Vec<String>,
    #[command(flatten)]
    load: Load,
}

struct Build {
    /// The arguments for `make`; none for the default build.
    settings: Vec<String>,
    library: Library,
    peak_heap: u64,
    /// Sorted.
    times: Vec<f64>,
}

impl Tune {
    pub fn run(&self) -> Result<()> {
        let grid = combinations(&self.grid)?;
        let mut spool = Spool::new()?;
        let summary = trace::read(&self.trace, |operation, _| spool.push(operation))?;
        let runner = Runner::new(spool, &summary, &self.load)?;
        let (count, mut builds) = (grid.len(), Vec::new());
        for (index, settings) in grid.into_iter().enumerate() {
            say(format_args!("building {} of {count}: {}", index + 1, describe(&settings)));
            let library = build(&settings, &Path::new(FOLDER).join(index.to_string()))?;
            let peak_heap = runner.measure(&library)?.peak_heap;
            builds.push(Build { settings, library, peak_heap, times: Vec::new() });
        }
        for round in 1..=ROUNDS {
            say(format_args!("timing, round {round} of {ROUNDS}"));
            for build in &mut builds {
                build.times.push(runner.time(&build.library)?);
                build.times.sort_by(f64::total_cmp);
            }
        }
        output::write_to(None, |out| report(out, &builds)).context("cannot print the results")
    }
}

/// The default build comes first.
fn combinations(grid: &[String]) -> Result<Vec<Vec<String>>> {
    grid.iter().try_fold(vec![Vec::new()], |without, option| {
        let (name, values) =
            option.split_once('=').context("each word of the grid is NAME=VALUE,VALUE,...")?;
        let settings = values.split(',').map(|value| format!("{name}={value}"));
        let with =
            settings.flat_map(|new| without.iter().map(move |old| [old.clone(), vec![new.clone()]].concat()));
        Ok(without.iter().cloned().chain(with).collect())
    })
}

fn build(settings: &[String], folder: &Path) -> Result<Library> {
    let mut make = Command::new("make");
    make.args(["lib-default", &format!("LIBRARY_DIR={}", folder.display())]);
    make.arg(format!("LIBRARY_BUILD_DIR={FOLDER}/build")).args(settings);
    let (output, name) = (make.output().context("cannot run make")?, describe(settings));
    ensure!(output.status.success(), "cannot build {name}:\n{}", String::from_utf8_lossy(&output.stderr));
    Library::at(&name, &folder.join("libdfwmalloc.so"))
}

fn describe(settings: &[String]) -> String {
    if settings.is_empty() { "the default settings".into() } else { settings.join(" ") }
}

fn report(out: &mut dyn Write, builds: &[Build]) -> io::Result<()> {
    let time = |build: &Build| build.times[ROUNDS / 2];
    writeln!(out, "{:>13}  {:>14}  settings", "median time", "peak heap")?;
    for build in builds {
        writeln!(
            out,
            "{:>10.3} ms  {:>14}  {}",
            time(build) * 1e3,
            Count(build.peak_heap),
            build.library.name
        )?;
    }
    let default = &builds[0];
    let fastest = builds.iter().min_by(|a, b| time(a).total_cmp(&time(b))).unwrap_or(default);
    let smallest = builds.iter().min_by_key(|build| build.peak_heap).unwrap_or(default);
    for (goal, best) in [("time", fastest), ("memory", smallest)] {
        let (time, memory) = (time(best) / time(default), best.peak_heap as f64 / default.peak_heap as f64);
        writeln!(out, "\nBest for {goal}: {time:.2} x the default's time, {memory:.2} x its memory")?;
        if goal == "time" && time < 1.0 && best.times[ROUNDS - 2] >= default.times[1] {
            writeln!(out, "Its times overlap the default's, so the gain may be noise.")?;
        }
        writeln!(out, "    {}", format!("make lib-default {}", best.settings.join(" ")).trim_end())?;
    }
    Ok(())
}
