//! The benchmark: runs the same programs on DFWMalloc and its peers, and reports time and memory.
//!
//! A section names workloads and contenders. Its `Plan` runs them into `Results`, which the section turns
//! into Markdown and a chart. docs/performance.md describes the method.
#![forbid(unsafe_code)]

mod catalog;
mod chart;
mod comparison;
mod contender;
mod footprint;
mod generated_dump;
mod machine;
mod markdown;
mod options;
mod output;
mod paths;
mod plan;
mod pool;
mod process;
mod progress;
mod random;
mod redis;
mod results;
mod sections;
mod servers;
mod statistics;
mod weighing;
mod workload;

pub use options::{Clock, Options};

use anyhow::{Context, Result, ensure};
use contender::Contender;
use plan::Plan;
use pool::Setup;
use progress::say;
use results::Results;
use sections::{SECTIONS, Section};
use std::io::{ErrorKind, Write};
use std::path::Path;

/// The command line's definition.
pub fn command() -> clap::Command {
    <Options as clap::CommandFactory>::command()
}

/// Does what the options ask. Fails after the last section if any run failed.
pub fn run(options: Options) -> Result<()> {
    let sections = chosen_sections(&options)?;
    let folder = options.output.clone().unwrap_or_else(|| paths::bench_build("results"));
    if options.list {
        return print(&listing(&sections, &options));
    }
    if let Some(page) = &options.publish {
        let names: Vec<_> = sections.iter().map(|section| section.name).collect();
        let published = output::publish(&folder, page, &names)?;
        say(&format!("Updated the charts of {}: {}", page.display(), published.join(", ")));
        return Ok(());
    }
    ensure!(
        options.pool || options.repeats != Some(0),
        "-r 0 runs nothing; add --pool to use the saved runs"
    );
    let is_built = ["measure", "workloads"].iter().all(|name| paths::bench_build(name).is_file());
    ensure!(is_built, "the workloads are not built; run `make bench-tools`");
    std::fs::create_dir_all(&folder).with_context(|| format!("cannot make {}", folder.display()))?;

    let (mut measured_sections, mut failed_runs) = (0, 0);
    for section in sections {
        let (plan, mut results) = plan(section, &options)?;
        let mut setup = Setup::of(&plan)?;
        if options.pool {
            ensure!(
                section.measure.is_none(),
                "{} cannot pool its runs; run it without --pool",
                section.name
            );
            setup.pool(&folder, &plan, &mut results)?;
        }
        match section.measure {
            Some(measure) => measure(&plan, &mut results),
            None => plan.interleave(&mut results),
        }
        if results.workloads.is_empty() {
            say(&format!("{}: nothing to measure", section.name));
            continue;
        }
        setup.save(&folder, section.name)?;
        report(section, &plan, &results, &folder)?;
        measured_sections += 1;
        failed_runs += results.failed_runs();
    }
    ensure!(measured_sections > 0, "nothing could be measured; the lines above say why");
    say(&format!("Tables, CSV and charts are in {}", folder.display()));
    ensure!(failed_runs == 0, "failed runs: {failed_runs}; the notes under the tables say why");
    Ok(())
}

fn chosen_sections(options: &Options) -> Result<Vec<&'static Section>> {
    let find = |name: &String| {
        SECTIONS.into_iter().find(|section| section.name == name).with_context(|| {
            format!(
                "unknown section {name:?}; choose from: {}",
                SECTIONS.map(|section| section.name).join(", ")
            )
        })
    };
    let mut sections = if options.sections.is_empty() {
        SECTIONS.into()
    } else {
        options.sections.iter().map(find).collect::<Result<Vec<_>>>()?
    };
    for pattern in &options.workloads {
        let mut workloads = sections.iter().flat_map(|section| (section.workloads)());
        let is_known = workloads.any(|workload| options::matches(pattern, workload.name));
        ensure!(is_known, "no workload of the chosen sections is called {pattern:?}; --list names them");
    }
    if !options.workloads.is_empty() {
        sections.retain(|section| {
            (section.workloads)().iter().any(|workload| options.wants_workload(workload.name))
        });
    }
    Ok(sections)
}

fn listing(sections: &[&Section], options: &Options) -> String {
    let mut lines = vec![
        format!("peers: {}", contender::PEERS.join(", ")),
        format!("ours: {}", contender::OURS.join(", ")),
    ];
    for section in sections {
        lines.push(format!("\n{}: {} ({})", section.name, section.title, section.contenders.join(", ")));
        for workload in (section.workloads)().iter().filter(|workload| options.wants_workload(workload.name))
        {
            lines.push(format!("  {:<20} {}", workload.name, workload.command_line(options.scale)));
        }
    }
    lines.join("\n") + "\n"
}

/// Leaves out the contenders and programs that are missing, and notes that in the results.
fn plan<'a>(section: &Section, options: &'a Options) -> Result<(Plan<'a>, Results)> {
    let mut results = Results::default();
    let mut contenders = match &options.contenders[..] {
        [] => Contender::parse_all(section.contenders)?,
        chosen => Contender::parse_all(chosen)?,
    };
    contenders.retain(|contender| {
        contender
            .locate()
            .map_err(|error| results.note(format!("{} is left out: {error:#}", contender.name)))
            .is_ok()
    });
    let mut workloads = (section.workloads)();
    workloads.retain(|workload| options.wants_workload(workload.name));
    workloads.retain(|workload| {
        let note =
            |program| results.note(format!("{} is left out: {program} is not installed", workload.name));
        workload.missing_program().map(note).is_none()
    });
    results.contenders = contenders.clone();
    let repeats = options.repeats.unwrap_or(section.repeats);
    let plan = Plan { section: section.name, options, workloads, contenders, repeats, start: section.start };
    Ok((plan, results))
}

fn report(section: &Section, plan: &Plan, results: &Results, folder: &Path) -> Result<()> {
    let mut text = (section.tables)(plan, results);
    if let Some(draw) = section.chart {
        let path = output::chart_path(section.name);
        output::write(&folder.join(&path), draw(plan, results).as_bytes())?;
        text = format!("![{}]({path})\n\n{text}", section.title);
    }
    for note in &results.notes {
        text += &format!("Note: {}.\n\n", note.replace('<', "&lt;"));
    }
    text += &conditions(plan, results);
    output::write(&folder.join(format!("{}.md", section.name)), text.as_bytes())?;
    output::write(&folder.join(format!("{}.csv", section.name)), &results.csv(section.name)?)?;
    say(&format!("{}: done", section.name));
    print(&format!("## {}\n\n{text}\n", section.title))
}

/// How and where the figures were measured.
fn conditions(plan: &Plan, results: &Results) -> String {
    let counts = results.run_counts();
    let count = |count: Option<&usize>| count.copied().unwrap_or(plan.repeats as usize);
    let mut runs = match (count(counts.first()), count(counts.last())) {
        (1, 1) => "One run each".to_owned(),
        (least, most) if least == most => format!("{most} runs each"),
        (least, most) => format!("{least} to {most} runs each"),
    };
    if plan.options.scale != 1.0 {
        runs += &format!(" at `--scale {}`", plan.options.scale);
    }
    if !plan.options.workloads.is_empty() {
        runs += ", of chosen workloads only";
    }
    format!("{runs}, on {}.\n", machine::description())
}

/// The files are saved as well, so a closed pipe loses nothing.
fn print(text: &str) -> Result<()> {
    match std::io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error).context("cannot write to stdout"),
        _ => Ok(()),
    }
}
