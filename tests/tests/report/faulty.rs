//! A program with faults to order, and the kernel's own figures for it.

use std::fs;
use std::process::Command;

use dfwmalloc_tests::{Target, compile, preloaded, stdout_of};
use serde_json::Value;

use crate::{MIB, assert_fits_a_screen, json, tool};

pub struct Faulty(pub Target);

impl Faulty {
    pub fn start() -> Self {
        Self::start_with(&[])
    }

    /// Giving memory back is off, so that nothing changes between a dump and the next step.
    pub fn start_with(variables: &[(&str, &str)]) -> Self {
        Self::on(
            "fragtool",
            &[&[("DFWMALLOC_FRAGTOOL", "1"), ("DFWMALLOC_PURGE_DELAY_MS", "-1")], variables].concat(),
        )
    }

    pub fn on(variant: &str, variables: &[(&str, &str)]) -> Self {
        let mut command = preloaded(variant, compile("tests/programs/report/faults.c", &[]));
        Self(Target::start(command.envs(variables.iter().copied())))
    }

    pub fn after(mut self, steps: &str) -> Self {
        self.run(steps);
        self
    }

    pub fn run(&mut self, steps: &str) {
        for step in steps.split(", ") {
            self.0.send(step);
            self.0.expect("ok");
        }
    }

    /// What the tool prints, on one line, so that a phrase is found wherever the lines break.
    pub fn told(&self, command: &str) -> String {
        Vec::from_iter(self.ask(command).split_whitespace()).join(" ")
    }

    pub fn ask(&self, command: &str) -> String {
        stdout_of(&mut self.tool(command))
    }

    /// A loaded machine may take longer to answer than the default allows.
    pub fn tool(&self, command: &str) -> Command {
        tool(command.split_whitespace().chain([&*self.0.pid().to_string(), "--timeout", "2m"]))
    }

    pub fn report(&self) -> Value {
        json(&mut self.tool("report"))
    }

    pub fn rss_anon(&self) -> u64 {
        counted(self.0.pid(), "status", "RssAnon")
    }

    /// The ids of the process and of its descendants.
    pub fn tree(&self) -> Vec<u32> {
        fn from(pid: u32) -> Vec<u32> {
            let children = fs::read_to_string(format!("/proc/{pid}/task/{pid}/children")).unwrap();
            [pid]
                .into_iter()
                .chain(children.split_whitespace().flat_map(|it| from(it.parse().unwrap())))
                .collect()
        }
        from(self.0.pid())
    }

    /// What the tree takes of the machine's anonymous memory.
    pub fn pss_anon(&self) -> u64 {
        self.tree().into_iter().map(|pid| counted(pid, "smaps_rollup", "Pss_Anon")).sum()
    }

    /// Dumps the program after each group of steps, and compares the series. Also returns the text on one line.
    pub fn diff_after(&mut self, series: &[&str]) -> (Value, String) {
        let folder = tempfile::tempdir().unwrap();
        for (index, steps) in series.iter().enumerate() {
            self.run(steps);
            stdout_of(self.tool("").arg("-o").arg(folder.path().join(format!("dump-{index}"))));
        }
        let (text, diff) =
            (stdout_of(tool(["diff"]).arg(folder.path())), json(tool(["diff"]).arg(folder.path())));
        assert_fits_a_screen(&text);
        assert!(text.contains(&format!("Verdict: {}", diff["verdict"].as_str().unwrap())), "{text}");
        (diff, Vec::from_iter(text.split_whitespace()).join(" "))
    }
}

/// One of the kernel's figures for a process, in bytes. A zombie has none.
pub fn counted(pid: u32, file: &str, name: &str) -> u64 {
    let text = fs::read_to_string(format!("/proc/{pid}/{file}")).unwrap_or_default();
    let line = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    line.map_or(0, |line| line.split_whitespace().next().unwrap().parse::<u64>().unwrap() * 1024)
}

pub fn part(report: &Value, name: &str) -> u64 {
    report["ledger"][name].as_u64().unwrap()
}

pub fn sum(figures: &Value) -> u64 {
    figures.as_object().unwrap().values().map(|bytes| bytes.as_u64().unwrap()).sum()
}

pub fn price(report: &Value, action: &str) -> Option<u64> {
    let mut remedies = report["remedies"].as_array().unwrap().iter();
    remedies.find(|remedy| remedy["action"] == action)?["bytes"].as_u64()
}

/// The figure after a label in what `trim` printed, to a tenth of a MiB.
pub fn printed(text: &str, label: &str) -> u64 {
    let mut words =
        text.split_once(label).unwrap_or_else(|| panic!("no {label} in {text}")).1.split_whitespace();
    let number: f64 = words.next().unwrap().parse().unwrap();
    if words.next() == Some("MiB") { (number * MIB as f64) as u64 } else { 0 }
}

#[track_caller]
pub fn assert_near(found: impl Into<Value>, expected: u64, margin: u64) {
    let found = found.into();
    assert!(
        found.as_u64().is_some_and(|it| it.abs_diff(expected) <= margin),
        "{found} is not {expected} ± {margin}"
    );
}

#[track_caller]
pub fn assert_says(text: &str, phrases: &[&str]) {
    assert!(phrases.iter().all(|phrase| text.contains(phrase)), "expected {phrases:?} in: {text}");
}
