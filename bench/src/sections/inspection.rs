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
use anyhow::{Context, Result, ensure};
use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;

pub const SECTION: Section = Section {
    name: "inspection",
    title: "Dumps and pictures",
    contenders: &["armed"],
    workloads: || vec![LIVE, GENERATED, GENERATED_X10],
    measure,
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
        let product = file(["dump.txt", "heap.svg", "heap.html", "screen.png"][self as usize]);
        let mut words = vec![self.program()];
        match self {
            Self::Dump => words.extend([pid.into(), "-o".into(), product.clone()]),
            Self::Svg => words.extend([file("dump.txt"), "-o".into(), product.clone()]),
            Self::Html => words.extend(["--html".into(), file("dump.txt"), "-o".into(), product.clone()]),
            Self::Open => {
                ensure!(folder.join("heap.html").exists(), "there is no viewer to open");
                words.extend(CHROMIUM_FLAGS.map(String::from));
                words.extend([format!("--screenshot={product}"), format!("file://{}", file("heap.html"))]);
            }
        }
        let mut figures = process::run(&words, timeout)?.figures;
        figures.insert("output_mb".into(), std::fs::metadata(&product)?.len() as f64 / 1e6);
        Ok(figures)
    }
}

/// The sandbox does not start for root, and the page is our own. No name resolves, so nothing leaves the machine.
const CHROMIUM_FLAGS: [&str; 8] = [
    "--headless",
    "--no-sandbox",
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
    let mut live = Table::new("Step", ["Seconds", "Peak MiB", "Output MB"]);
    let mut targets = Targets::new();
    if has(LIVE) {
        let figure = |step: Step, metric| results.summary(LIVE.name, step.name(), metric);
        let median = |step, metric| figure(step, metric).map(|summary| summary.median);
        for step in [Step::Dump, Step::Svg, Step::Html] {
            let [peak, output] =
                ["peak_mib", "output_mb"].map(|metric| markdown::number(median(step, metric), 1));
            live.row(step.title(), [markdown::summary(figure(step, "wall_s"), 3), peak, output]);
        }
        live.row(Step::Open.title(), [markdown::summary(figure(Step::Open, "wall_s"), 3)]);
        targets.add("Dump, seconds", median(Step::Dump, "wall_s"), 1.0, 3);
        targets.add(
            "Target's thread held, ms a GiB",
            median(Step::Dump, "held_ms").map(|ms| ms / gib(LIVE)),
            50.0,
            1,
        );
        targets.add("SVG, seconds", median(Step::Svg, "wall_s"), 3.0, 3);
        targets.add("Viewer open, seconds", median(Step::Open, "wall_s"), 3.0, 3);
    }
    let mut generated = Table::new("Step", GROWTH_HEADINGS);
    for step in DRAWING_STEPS.into_iter().filter(|_| has(GENERATED) || has(GENERATED_X10)) {
        let cells = |metric, decimals| {
            growth(results, [GENERATED.name, GENERATED_X10.name], step.name(), metric, decimals)
        };
        // The browser is many processes, and one's peak says little.
        let peak = if matches!(step, Step::Open) { Default::default() } else { cells("peak_mib", 0) };
        generated.row(step.title(), [cells("wall_s", 3), peak].concat());
    }
    live.captioned(&format!("A live heap of {:.1} GiB", gib(LIVE)))
        + &generated.captioned(&format!(
            "Generated dumps of {:.1} and {:.1} GiB",
            gib(GENERATED),
            gib(GENERATED_X10)
        ))
        + &targets.markdown()
}
