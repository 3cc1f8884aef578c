//! How long it takes to dump a large heap, to draw it and to open its viewer.

use super::scaling::{GROWTH_HEADINGS, growth};
use super::{Section, USUAL};
use crate::contender::Contender;
use crate::markdown::{self, Table, Targets};
use crate::plan::Plan;
use crate::process::{self, Figures, Outcome, Process};
use crate::progress::Progress;
use crate::results::Results;
use crate::workload::Workload;
use crate::{generated_dump, paths};
use anyhow::{Context, Result};
use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;

pub const SECTION: Section = Section {
    name: "inspection",
    title: "Dumps and pictures",
    contenders: &["armed"],
    workloads: || vec![LIVE, GENERATED, GENERATED_X10],
    measure: Some(measure),
    tables,
    ..USUAL
};

const LIVE: Workload = Workload::new("live", "workloads dump-target {} 256", 4096);
const GENERATED: Workload = Workload::new("generated", "", 4096);
const GENERATED_X10: Workload = Workload::new("generated-x10", "", 40960);

/// A tool's run. In the results it stands where other sections have the contender.
#[derive(Clone, Copy)]
enum Step {
    Dump,
    Svg,
    Html,
    Open,
}

const DRAWING_STEPS: [Step; 3] = [Step::Svg, Step::Html, Step::Open];

impl Step {
    fn name(self) -> &'static str {
        ["dump", "svg", "html", "open"][self as usize]
    }

    fn title(self) -> &'static str {
        ["Take the dump", "Draw the SVG", "Write the viewer", "Open the viewer"][self as usize]
    }

    fn program(self) -> String {
        match self {
            Self::Dump => paths::dist("bin/dfwmalloc-fragtool").display().to_string(),
            Self::Svg | Self::Html => paths::dist("bin/dfwmalloc-svg").display().to_string(),
            Self::Open => "chromium".into(),
        }
    }

    fn is_possible(self, results: &mut Results) -> bool {
        let program = self.program();
        let is_there = paths::is_installed(&program);
        if !is_there {
            let name = program.rsplit('/').next().unwrap_or_default();
            results.note(format!("\"{}\" is left out: {name} is not there", self.title()));
        }
        is_there
    }

    /// Runs the step on the files of `folder`, and adds the size of what it wrote.
    fn run(self, folder: &Path, pid: &str, timeout: u32) -> Result<Figures> {
        let file = |name: &str| folder.join(name).display().to_string();
        let (arguments, product) = match self {
            Self::Dump => (vec![pid.into()], file("dump.txt")),
            Self::Svg => (vec![file("dump.txt")], file("heap.svg")),
            Self::Html => (vec!["--html".into(), file("dump.txt")], file("heap.html")),
            Self::Open => return open_viewer(&file("heap.html"), timeout),
        };
        let words = [vec![self.program()], arguments, vec!["-o".into(), product.clone()]].concat();
        let mut figures = process::run(&words, timeout)?.figures;
        figures.insert("output_mb".into(), std::fs::metadata(&product)?.len() as f64 / 1e6);
        Ok(figures)
    }
}

/// The viewer notes in its page when its first drawing was complete, which also proves that it drew.
fn open_viewer(page: &str, timeout: u32) -> Result<Figures> {
    let mut words = vec![Step::Open.program()];
    words.extend(CHROMIUM_FLAGS.map(String::from));
    // Chromium's sandbox does not start for root.
    words.extend(nix::unistd::geteuid().is_root().then(|| "--no-sandbox".into()));
    words.push(format!("file://{page}"));
    let Outcome { mut figures, output } = process::run(&words, timeout)?;
    let noted =
        output.split_once("data-opened-ms=\"").and_then(|(_, rest)| rest.split('"').next()?.parse().ok());
    let milliseconds: f64 = noted.context("the viewer did not finish drawing")?;
    figures.insert("drawn_s".into(), milliseconds / 1000.0);
    Ok(figures)
}

/// No name resolves, so nothing leaves the machine.
const CHROMIUM_FLAGS: [&str; 8] = [
    "--headless",
    "--dump-dom",
    "--disable-gpu",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--host-resolver-rules=MAP * ~NOTFOUND",
    "--window-size=1400,900",
];

fn measure(plan: &Plan, results: &mut Results) {
    let steps: Vec<Step> = DRAWING_STEPS.into_iter().filter(|step| step.is_possible(results)).collect();
    let mut progress =
        Progress::new(plan.section, plan.workloads.len() * (1 + steps.len() * plan.repeats as usize));
    for workload in &plan.workloads {
        progress.begin(&format!("{}: making the dump", workload.name));
        let folder = match make_dump(plan, workload, results) {
            Ok(Some(folder)) => folder,
            Ok(None) => continue,
            Err(error) => {
                results.record(workload.name, Step::Dump.name(), 0, Err(error));
                continue;
            }
        };
        for repeat in 0..plan.repeats {
            for step in &steps {
                progress.begin(&format!("{}: {}", workload.name, step.name()));
                results.record(
                    workload.name,
                    step.name(),
                    repeat,
                    step.run(folder.path(), "", plan.options.timeout),
                );
            }
        }
    }
}

/// Returns a folder with the workload's dump, or nothing if a tool or library is missing.
fn make_dump(plan: &Plan, workload: &Workload, results: &mut Results) -> Result<Option<tempfile::TempDir>> {
    let folder = tempfile::tempdir()?;
    if workload.name != LIVE.name {
        let mut file = BufWriter::new(File::create(folder.path().join("dump.txt"))?);
        generated_dump::write(&mut file, workload.scaled_amount(plan.options.scale))?;
        return Ok(Some(folder));
    }
    let Some(library) = plan.contenders.iter().find(|contender| !contender.is_peer) else { return Ok(None) };
    if !Step::Dump.is_possible(results) {
        return Ok(None);
    }
    for (repeat, figures) in (0..).zip(dump_live_heap(plan, library, folder.path())?) {
        results.record(LIVE.name, Step::Dump.name(), repeat, Ok(figures));
    }
    Ok(Some(folder))
}

fn dump_live_heap(plan: &Plan, library: &Contender, folder: &Path) -> Result<Vec<Figures>> {
    let timeout = plan.options.timeout;
    let words = [library.environment(), LIVE.words(plan.options.scale).1].concat();
    let mut target = Process::start(&words, timeout.saturating_mul(plan.repeats + 1))?;
    let Some(pid) = target.read_line()? else {
        return target.finish(|| ()).and(Err(anyhow::anyhow!("the target ended early")));
    };
    let mut longest_hold = || -> Result<Figures> {
        target.stdin()?.write_all(b"?")?;
        let mut answer = Outcome::default();
        answer.take_line(&target.read_line()?.context("the target died")?)?;
        Ok(answer.figures)
    };
    let dump_once = |_| {
        // Asking starts the target's record afresh.
        longest_hold()?;
        let mut figures = Step::Dump.run(folder, &pid, timeout)?;
        figures.extend(longest_hold()?);
        Ok(figures)
    };
    (0..plan.repeats).map(dump_once).collect()
}

fn tables(plan: &Plan, results: &Results) -> String {
    let gib = |workload: Workload| workload.scaled_amount(plan.options.scale) as f64 / 1024.0;
    let has = |workload: Workload| results.workloads.iter().any(|name| name == workload.name);
    let mut text = String::new();
    if has(LIVE) {
        text += &live_table(results).captioned(&format!("A live heap of {:.1} GiB", gib(LIVE)));
    }
    if has(GENERATED) || has(GENERATED_X10) {
        let caption = format!("Generated dumps of {:.1} and {:.1} GiB", gib(GENERATED), gib(GENERATED_X10));
        text += &generated_table(results).captioned(&caption);
    }
    if has(LIVE) && plan.options.scale == 1.0 {
        text += &targets(results, gib(LIVE)).markdown();
    }
    text
}

/// The browser is many processes, so the peak of one says little: it has only times.
const VIEWER_ROWS: [(&str, &str); 2] =
    [("Open the viewer", "drawn_s"), ("The same, with the browser's start and exit", "wall_s")];

fn live_table(results: &Results) -> Table {
    let mut table = Table::new("Step", ["Seconds", "Peak MiB", "Output MB"]);
    let seconds = |step: Step, metric| markdown::summary(results.summary(LIVE.name, step.name(), metric), 3);
    for step in [Step::Dump, Step::Svg, Step::Html] {
        let figure = |metric| markdown::number(results.median(LIVE.name, step.name(), metric), 1);
        table.row(step.title(), [seconds(step, "wall_s"), figure("peak_mib"), figure("output_mb")]);
    }
    for (title, metric) in VIEWER_ROWS {
        table.row(title, [seconds(Step::Open, metric)]);
    }
    table
}

fn generated_table(results: &Results) -> Table {
    let mut table = Table::new("Step", GROWTH_HEADINGS);
    let dumps = [GENERATED.name, GENERATED_X10.name];
    let cells = |step: Step, metric, decimals| growth(results, dumps, step.name(), metric, decimals);
    for step in [Step::Svg, Step::Html] {
        table.row(step.title(), [cells(step, "wall_s", 3), cells(step, "peak_mib", 0)].concat());
    }
    for (title, metric) in VIEWER_ROWS {
        table.row(title, cells(Step::Open, metric, 3));
    }
    table
}

fn targets(results: &Results, gib: f64) -> Targets {
    let median = |step: Step, metric| results.median(LIVE.name, step.name(), metric);
    let mut targets = Targets::new();
    targets.add("Dump, seconds", median(Step::Dump, "wall_s"), 1.0, 3);
    targets.add("Target's thread held, ms a GiB", median(Step::Dump, "held_ms").map(|ms| ms / gib), 50.0, 1);
    targets.add("SVG, seconds", median(Step::Svg, "wall_s"), 3.0, 3);
    targets.add("Opening the viewer, seconds", median(Step::Open, "drawn_s"), 3.0, 3);
    targets
}
