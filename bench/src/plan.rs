//! What one section is to run, and the interleaved running of it.

use crate::contender::Contender;
use crate::options::Options;
use crate::process::Outcome;
use crate::progress::Progress;
use crate::results::Results;
use crate::workload::Workload;
use anyhow::{Result, anyhow, ensure};
use std::collections::HashMap;
use std::sync::mpsc;
use std::time::Duration;

/// What comes before each run. Page faults cost more or less by which pages the run before left free, so
/// a comparison of times that include them must not start at once.
#[derive(Clone, Copy)]
pub enum Start {
    AtOnce,
    /// A run of the same heap, which does not count.
    Warm,
    /// A pause, in which a virtual machine may hand its free pages to the host.
    Cold,
}

const COLD_PAUSE: Duration = Duration::from_secs(6);

pub struct Plan<'a> {
    pub section: &'static str,
    pub options: &'a Options,
    pub workloads: Vec<Workload>,
    pub contenders: Vec<Contender>,
    pub repeats: u32,
    pub start: Start,
}

impl Plan<'_> {
    /// Runs every workload on every contender once before any runs twice, so that a change in the machine's
    /// speed falls on all alike. A run whose output differs from the workload's first is a failure.
    pub fn interleave(&self, results: &mut Results) {
        let total = self.repeats as usize * self.workloads.len() * self.contenders.len();
        let mut progress = Progress::new(self.section, total);
        let mut first_outputs = HashMap::new();
        let is_measured =
            |name: &&str| (self.repeats > 0 && !self.contenders.is_empty()) || results.next_round(name) > 0;
        results.workloads =
            self.workloads.iter().map(|w| w.name).filter(is_measured).map(Into::into).collect();
        for _ in 0..self.repeats {
            for workload in &self.workloads {
                let repeat = results.next_round(workload.name);
                for (contender, outcome) in self.round(workload, repeat, &mut progress) {
                    let checked = outcome.and_then(|Outcome { figures, output }| {
                        let (first, expected) = first_outputs
                            .entry(workload.name)
                            .or_insert_with(|| (&contender.name, output.clone()));
                        ensure!(output == *expected, "its output differs from the first run's, on {first}");
                        Ok(figures)
                    });
                    results.record(workload.name, &contender.name, repeat, checked);
                }
            }
        }
    }

    /// One run for each contender, in an order that shifts with each repeat.
    /// A run starts when the one before has ended or has only its quiet seconds left.
    fn round(
        &self,
        workload: &Workload,
        repeat: u32,
        progress: &mut Progress,
    ) -> Vec<(&Contender, Result<Outcome>)> {
        let order = self.contenders.iter().cycle().skip(repeat as usize).take(self.contenders.len());
        std::thread::scope(|scope| {
            let mut runs = Vec::new();
            for contender in order {
                progress.begin(&format!("{} on {}", workload.name, contender.name));
                let (quiet, quiet_or_ended) = mpsc::channel();
                let run = move || self.run(workload, contender, || quiet.send(()).unwrap_or(()));
                runs.push((contender, scope.spawn(run)));
                let _ = quiet_or_ended.recv();
            }
            let panicked = |_| Err(anyhow!("the harness panicked"));
            runs.into_iter()
                .map(|(contender, run)| (contender, run.join().unwrap_or_else(panicked)))
                .collect()
        })
    }

    fn run(&self, workload: &Workload, contender: &Contender, on_quiet: impl Fn()) -> Result<Outcome> {
        match self.start {
            Start::AtOnce => {}
            Start::Warm => _ = workload.warm_up().run(contender, self.options, || ())?,
            Start::Cold => std::thread::sleep(COLD_PAUSE),
        }
        workload.run(contender, self.options, on_quiet)
    }
}
