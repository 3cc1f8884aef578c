//! A workload: a command line, an amount of work and a way to drive it.

use crate::contender::Contender;
use crate::options::Options;
use crate::process::{Outcome, Process};
use crate::weighing::{self, Turn};
use crate::{paths, redis, servers};
use anyhow::{Context, Result};
use nix::sys::signal::Signal;

#[derive(Clone, Copy, Debug)]
pub enum Driver {
    /// The program runs by itself.
    Alone,
    /// The program runs under callgrind, which counts its instructions.
    Callgrind,
    /// The program runs by itself until it prints `finished`, and is then weighed.
    Weighed,
    /// The program has the machine alone, and is looked at when it prints `filled` and `finished`.
    Watched,
    Redis(redis::Traffic),
    Server(servers::Traffic),
}

#[derive(Clone, Copy, Debug)]
pub struct Workload {
    pub name: &'static str,
    /// Shell-like words. `{}` is the amount, and `workloads` the program built from bench/workloads.
    pub command: &'static str,
    /// The one number that `--scale` multiplies.
    pub amount: u64,
    pub driver: Driver,
    /// The amount that is enough to build the whole heap.
    pub warm_up_amount: u64,
}

impl Workload {
    pub const fn new(name: &'static str, command: &'static str, amount: u64) -> Self {
        Self { name, command, amount, driver: Driver::Alone, warm_up_amount: amount }
    }

    /// A workload whose amount counts steps over a heap of constant size.
    pub const fn steps(name: &'static str, command: &'static str, amount: u64) -> Self {
        Self { warm_up_amount: amount.div_ceil(5), ..Self::new(name, command, amount) }
    }

    pub const fn redis(name: &'static str, traffic: redis::Traffic, amount: u64) -> Self {
        let command = "redis-server --port 0 --save '' --logfile /dev/null";
        Self::new(name, command, amount).driven_by(Driver::Redis(traffic))
    }

    pub const fn driven_by(self, driver: Driver) -> Self {
        Self { driver, ..self }
    }

    pub fn warm_up(self) -> Self {
        Self { amount: self.warm_up_amount, ..self }
    }

    pub fn scaled_amount(&self, scale: f64) -> u64 {
        ((self.amount as f64 * scale).round() as u64).max(1)
    }

    pub fn command_line(&self, scale: f64) -> String {
        self.command.replace("{}", &self.scaled_amount(scale).to_string())
    }

    /// The variables and the command proper.
    pub fn words(&self, scale: f64) -> (Vec<String>, Vec<String>) {
        let mut variables = shlex::split(&self.command_line(scale)).unwrap_or_default();
        let mut command = variables.split_off(variables.iter().take_while(|word| word.contains('=')).count());
        match command.first_mut() {
            Some(name) if name == "workloads" => *name = paths::bench_build(name).display().to_string(),
            Some(name) if name == "postgres" => *name = servers::postgres_program(name),
            _ => {}
        }
        (variables, command)
    }

    pub fn missing_program(&self) -> Option<String> {
        let counter = matches!(self.driver, Driver::Callgrind).then(|| "valgrind".to_owned());
        let program = self.words(1.0).1.into_iter().next();
        counter.into_iter().chain(program).find(|program| !paths::is_installed(program))
    }

    pub fn run(&self, contender: &Contender, options: &Options, on_quiet: impl Fn()) -> Result<Outcome> {
        let (variables, command) = self.words(options.scale);
        let environment = [contender.environment(), variables.clone()].concat();
        let words = [&environment[..], &command].concat();
        let amount = self.scaled_amount(options.scale);
        match self.driver {
            Driver::Alone => Process::start(&words, options.timeout)?.finish(on_quiet),
            Driver::Callgrind => count_instructions(environment, command, options.timeout),
            Driver::Weighed => {
                let turn = Turn::take();
                let mut process = Process::start(&words, options.timeout)?;
                process.reach("finished", on_quiet)?;
                turn.weigh(process, Signal::SIGKILL, (), options)
            }
            Driver::Watched => weighing::watch(&words, options),
            Driver::Redis(traffic) => redis::run(words, traffic, amount, options, on_quiet),
            Driver::Server(traffic) => {
                traffic.run(contender, [variables, command].concat(), amount, options, on_quiet)
            }
        }
    }
}

fn count_instructions(mut variables: Vec<String>, command: Vec<String>, timeout: u32) -> Result<Outcome> {
    // Timed passes follow the wall clock, so their share of the count would depend on the machine's load.
    variables.push("DFWMALLOC_PURGE_DELAY_MS=3600000".into());
    let profile = tempfile::NamedTempFile::new()?;
    let destination = format!("--callgrind-out-file={}", profile.path().display());
    let valgrind =
        ["valgrind", "--quiet", "--tool=callgrind", "--fair-sched=yes", &destination].map(String::from);
    let mut outcome = crate::process::run(&[variables, valgrind.into(), command].concat(), timeout)?;
    let profile = std::fs::read_to_string(profile.path())?;
    let total = profile.lines().find_map(|line| line.strip_prefix("summary:")?.trim().parse::<f64>().ok());
    outcome.figures =
        [("million_instructions".into(), total.context("callgrind wrote no total")? / 1e6)].into();
    Ok(outcome)
}
