//! The ledger, the remedies and the verdicts, on a program built to have each fault.

use std::fs;
use std::process::Command;

use dfwmalloc_tests::{Target, compile, preloaded, stdout_of};
use serde_json::Value;

use crate::{MIB, assert_fits_a_screen, json, tool};

struct Faulty(Target);

impl Faulty {
    fn start() -> Self {
        Self::start_with(&[])
    }

    /// Giving memory back is off, so that nothing changes between a dump and the next step.
    fn start_with(variables: &[(&str, &str)]) -> Self {
        let mut command = preloaded("fragtool", compile("tests/programs/report/faults.c", &[]));
        command.envs(variables.iter().copied());
        Self(Target::start(command.env("DFWMALLOC_FRAGTOOL", "1").env("DFWMALLOC_PURGE_DELAY_MS", "-1")))
    }

    fn run(&mut self, steps: &str) {
        for step in steps.split(", ") {
            self.0.send(step);
            self.0.expect("ok");
        }
    }

    fn ask(&self, command: &str) -> String {
        stdout_of(&mut self.tool(command))
    }

    /// A loaded machine may take longer to answer than the default allows.
    fn tool(&self, command: &str) -> Command {
        tool([command, &self.0.pid().to_string(), "--timeout", "2m"])
    }

    fn report(&self) -> Value {
        json(&mut self.tool("report"))
    }

    fn rss_anon(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.0.pid())).unwrap();
        let line = status.lines().find(|line| line.starts_with("RssAnon:")).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() * 1024
    }
}

fn part(report: &Value, name: &str) -> u64 {
    report["ledger"][name].as_u64().unwrap()
}

#[test]
fn the_ledger_adds_up_to_the_kernels_figure() {
    let mut program = Faulty::start();
    for steps in ["churn 1", "grow 48 8, grow 3000 8, grow 300000 8, thread 8", "thin 50", "reserve 64"] {
        program.run(steps);
        let report = program.report();
        let total: u64 = report["ledger"].as_object().unwrap().keys().map(|name| part(&report, name)).sum();
        assert_eq!(report["rss_anon"], total, "{steps}: {report:#}");
        assert!(total.abs_diff(program.rss_anon()) < MIB, "{steps}: {report:#}");
        assert!(part(&report, "outside_heap") < total / 50 + 2 * MIB, "{steps}: {report:#}");
    }
}

#[test]
fn a_dense_heap_is_healthy() {
    let mut program = Faulty::start();
    program.run("grow 256 88, thread 8");
    let text = program.ask("report");
    assert!(text.starts_with("faults (pid "), "{text}");
    assert!(text.contains("The heap is healthy") && text.contains("sleeper ("), "{text}");
    let first_class = text.lines().skip_while(|line| !line.starts_with("Size class")).nth(1).unwrap();
    assert!(first_class.starts_with("256 B"), "{text}");
    assert!((96 * MIB..99 * MIB).contains(&part(&program.report(), "used")));
}

#[test]
fn trim_and_repacking_return_what_the_report_priced() {
    let mut program = Faulty::start();
    program.run("grow 256 32, thin 40");
    assert_fits_a_screen(&program.ask("report"));
    let report = program.report();
    let price = |action: &str| {
        let remedy = report["remedies"].as_array().unwrap().iter().find(|remedy| remedy["action"] == action);
        remedy.unwrap_or_else(|| panic!("{report:#}"))["bytes"].as_u64().unwrap()
    };
    assert_eq!(price("trim"), part(&report, "free_releasable"));

    let at_first = program.rss_anon();
    program.ask("trim");
    let trimmed = program.rss_anon();
    assert!((at_first - trimmed).abs_diff(price("trim")) < price("trim") / 20, "{trimmed}: {report:#}");
    program.run("repack 256");
    program.ask("trim");
    let repacked = program.rss_anon();
    assert!((trimmed - repacked).abs_diff(price("repack")) < price("repack") / 5, "{repacked}: {report:#}");
}

#[test]
fn merging_arenas_saves_what_the_report_priced() {
    let (mut spread, mut merged) = (Faulty::start(), Faulty::start());
    spread.run("crowd 200 1");
    merged.run("crowd 200 0");
    let report = spread.report();
    assert_eq!(report["remedies"][0]["action"], "merge_arenas", "{report:#}");
    let (price, saved) =
        (report["remedies"][0]["bytes"].as_u64().unwrap(), spread.rss_anon() - merged.rss_anon());
    assert!(price.abs_diff(saved) < saved / 5, "priced {price}, saved {saved}");
}

#[test]
fn every_remedy_is_counted_on_one_screen() {
    let mut program = Faulty::start();
    for size in [64, 96, 128, 160, 192, 224, 256] {
        program.run(&format!("grow {size} 4"));
    }
    program.run("thin 8");
    let text = program.ask("report");
    assert_fits_a_screen(&text);
    assert!(text.contains("more classes: --top lists them"), "{text}");
}

#[test]
fn sites_that_pin_little_are_summed() {
    let mut program = Faulty::start_with(&[("DFWMALLOC_SITES", "1"), ("DFWMALLOC_SITES_RATE", "1")]);
    program.run("grow 256 8, thin 8");
    let text = program.ask("report");
    assert_fits_a_screen(&text);
    assert!(text.contains("\n#1 ") && text.contains("grow (faults.c:") && !text.contains("\n#2 "), "{text}");
    assert!(program.report()["sites"].as_array().unwrap().len() > 1);
}

/// Dumps the program after each group of steps, and compares the series.
fn verdict_after(series: &[&str]) -> Value {
    let (mut program, folder) = (Faulty::start(), tempfile::tempdir().unwrap());
    for (index, steps) in series.iter().enumerate() {
        program.run(steps);
        stdout_of(
            tool([&program.0.pid().to_string(), "-o"]).arg(folder.path().join(format!("dump-{index}"))),
        );
    }
    let (text, diff) =
        (stdout_of(tool(["diff"]).arg(folder.path())), json(tool(["diff"]).arg(folder.path())));
    assert_fits_a_screen(&text);
    assert!(text.contains(&format!("Verdict: {}", diff["verdict"].as_str().unwrap())), "{text}");
    diff
}

#[test]
fn a_leak_is_live_data_that_grew() {
    let diff = verdict_after(&["grow 256 8", "grow 96 4, churn 100", "grow 96 4, churn 100"]);
    assert_eq!(diff["findings"], serde_json::json!(["live data grew"]));
    assert_eq!(
        [&diff["size_classes"][0]["slot_size"], &diff["size_classes"][0]["live"]],
        [96, 4 * MIB / 96 * 96 * 2]
    );
}

#[test]
fn scattered_survivors_are_fragmentation() {
    assert_eq!(verdict_after(&["grow 256 16", "thin 8"])["verdict"], "fragmentation");
    assert_eq!(verdict_after(&["churn 1", "grow 256 32, thin 100"])["verdict"], "fragmentation");
}

#[test]
fn a_burst_that_is_freed_is_memory_kept() {
    assert_eq!(verdict_after(&["churn 1", "grow 256 16, thin 0"])["verdict"], "free memory kept");
}

#[test]
fn churn_is_steady() {
    assert_eq!(
        verdict_after(&["grow 256 16, churn 10", "churn 500", "churn 500", "churn 500"])["verdict"],
        "steady"
    );
}
