//! A program with faults to order, and the kernel's own figures for it.

use std::process::Command;

use dfwmalloc_tests::{
    MIB, Target, compile, counted, json_of, number, preloaded, proc_file, report_of, stdout_of, tool, tool_on,
};
use serde_json::Value;

use crate::assert_fits_a_screen;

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
            assert_eq!(self.0.tell(step), "ok");
        }
    }

    /// What the tool prints, on one line, so that a phrase is found wherever the lines break.
    pub fn told(&self, command: &str) -> String {
        Vec::from_iter(self.ask(command).split_whitespace()).join(" ")
    }

    pub fn ask(&self, command: &str) -> String {
        stdout_of(&mut self.tool(command))
    }

    pub fn tool(&self, command: &str) -> Command {
        tool_on(self.0.pid(), &Vec::from_iter(command.split_whitespace()))
    }

    pub fn report(&self) -> Value {
        report_of(self.0.pid())
    }

    pub fn rss_anon(&self) -> u64 {
        counted(self.0.pid(), "status", "RssAnon")
    }

    /// The ids of the process and of its descendants.
    pub fn tree(&self) -> Vec<u32> {
        fn from(pid: u32) -> Vec<u32> {
            let children = proc_file(pid, &format!("task/{pid}/children"));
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
            (stdout_of(tool(&["diff"]).arg(folder.path())), json_of(tool(&["diff"]).arg(folder.path())));
        assert_fits_a_screen(&text);
        assert!(text.contains(&format!("Verdict: {}", diff["verdict"].as_str().unwrap())), "{text}");
        (diff, Vec::from_iter(text.split_whitespace()).join(" "))
    }
}

pub fn part(report: &Value, name: &str) -> u64 {
    number(&report["ledger"][name])
}

pub fn sum(figures: &Value) -> u64 {
    figures.as_object().unwrap().values().map(number).sum()
}

/// The figure after a label in what `trim` printed, to a tenth of a MiB.
pub fn printed(text: &str, label: &str) -> u64 {
    let mut words =
        text.split_once(label).unwrap_or_else(|| panic!("no {label} in {text}")).1.split_whitespace();
    let number: f64 = words.next().unwrap().parse().unwrap();
    if words.next() == Some("MiB") { (number * MIB as f64) as u64 } else { 0 }
}
