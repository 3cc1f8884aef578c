//! What a program costs the machine: the memory that becomes free when the program ends.
//!
//! The kernel's accounts of a process leave out the unmapped part of a huge page that is still allocated.
//! The machine's free memory does not, but it moves with everything else that runs.

use crate::footprint::{self, Footprint};
use crate::options::Options;
use crate::process::{Outcome, Process};
use crate::progress::say;
use anyhow::{Context, Result};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use std::io::Write;
use std::process::Command;
use std::sync::{PoisonError, RwLock, RwLockReadGuard};
use std::time::Duration;

/// Runs share the machine, and a weighing has it alone.
static MACHINE: RwLock<()> = RwLock::new(());

/// Long enough for the kernel to free page tables, which wait for a grace period.
const SETTLING: Duration = Duration::from_millis(30);
const STILL_MIB: f64 = 0.5;
const READINGS_FOR_HIGHEST: usize = 15;
const SETTLING_ATTEMPTS: usize = 10;

/// Free pages, with those that wait in per-CPU lists, which `MemFree` leaves out.
fn free_mib(zoneinfo: &str) -> f64 {
    let pages = zoneinfo.lines().map(str::trim_start).filter_map(|line| {
        line.strip_prefix("pages free").or_else(|| line.strip_prefix("count:"))?.trim().parse::<f64>().ok()
    });
    pages.sum::<f64>() / 256.0
}

/// The machine's free memory, once it has stopped moving.
struct Reading {
    free_mib: f64,
    /// By how much it still moved.
    drift_mib: f64,
}

impl Reading {
    fn take() -> Result<Self> {
        let read = || std::fs::read_to_string("/proc/zoneinfo").context("cannot read /proc/zoneinfo");
        let mut reading = Self { free_mib: free_mib(&read()?), drift_mib: 0.0 };
        for _ in 0..SETTLING_ATTEMPTS {
            std::thread::sleep(SETTLING);
            let free_mib = free_mib(&read()?);
            reading = Self { free_mib, drift_mib: (free_mib - reading.free_mib).abs() };
            if reading.drift_mib <= STILL_MIB {
                break;
            }
        }
        Ok(reading)
    }

    /// The highest of several. A virtual machine takes batches of free pages off its lists while it reports them to
    /// its host, which begins two seconds after they were freed.
    fn highest() -> Result<Self> {
        let mut highest = Self::take()?;
        for _ in 0..READINGS_FOR_HIGHEST {
            highest = std::cmp::max_by(highest, Self::take()?, |a, b| a.free_mib.total_cmp(&b.free_mib));
        }
        Ok(highest)
    }
}

/// Held by a run from before it starts anything, so that no other is weighed while it changes free memory.
pub struct Turn(#[expect(dead_code, reason = "held for its lock")] RwLockReadGuard<'static, ()>);

impl Turn {
    pub fn take() -> Self {
        Self(MACHINE.read().unwrap_or_else(PoisonError::into_inner))
    }

    /// Stops the program as it is now, waits until the machine is still, and ends it by the signal.
    /// `belongings` are dropped before the next weighing, since that frees memory too.
    pub fn weigh(
        self,
        process: Process,
        ending: Signal,
        belongings: impl Sized,
        options: &Options,
    ) -> Result<Outcome> {
        let program = process.program()?;
        let footprint = Footprint::of_tree(program);
        if let Some(command) = &options.inspect {
            footprint::tree(program).into_iter().try_for_each(|pid| inspect(command, pid))?;
        }
        killpg(program, Signal::SIGSTOP)?;
        drop(self);
        let _alone = MACHINE.write().unwrap_or_else(PoisonError::into_inner);
        let before = Reading::take()?;
        let mut outcome = process.end(ending)?;
        let after = Reading::take()?;
        drop(belongings);
        outcome.add([
            ("rss_mib", footprint.rss),
            ("held_mib", footprint.held()),
            ("page_tables_mib", footprint.page_tables),
            ("machine_mib", after.free_mib - before.free_mib),
            ("drift_mib", before.drift_mib.max(after.drift_mib)),
        ]);
        Ok(outcome)
    }
}

/// Compares what a program's RSS loses, from its line `filled` to its line `finished`, with what the machine gains.
pub fn watch(words: &[String], options: &Options) -> Result<Outcome> {
    let _alone = MACHINE.write().unwrap_or_else(PoisonError::into_inner);
    let mut process = Process::start(words, options.timeout)?;
    let mut look_at = |line| -> Result<(Footprint, Reading)> {
        process.reach(line, || ())?;
        let seen = (Footprint::of_tree(process.program()?), Reading::highest()?);
        process.stdin()?.write_all(b"\n")?;
        Ok(seen)
    };
    let ((full, before), (emptied, after)) = (look_at("filled")?, look_at("finished")?);
    let mut outcome = process.finish(|| ())?;
    outcome.add([
        ("rss_fell_mib", full.rss - emptied.rss),
        ("gained_mib", after.free_mib - before.free_mib),
        ("drift_mib", before.drift_mib.max(after.drift_mib)),
    ]);
    Ok(outcome)
}

fn inspect(command: &str, pid: Pid) -> Result<()> {
    let line = format!("{command} {pid}");
    let output = Command::new("sh").args(["-c", &line]).output().context("cannot start sh")?;
    let name = footprint::read(pid, "cmdline").replace(char::is_control, " ");
    let text = [output.stdout, output.stderr].concat();
    say(&format!("$ {line}  # {}\n{}", name.trim_end(), String::from_utf8_lossy(&text)));
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pages_in_per_cpu_lists_are_free() {
        let zone = "Node 0, zone Normal\n  pages free     2560\n        min 99\n      nr_free_pages 2560\n  \
                    pagesets\n    cpu: 0\n      count:    256\n      high: 999\n    cpu: 1\n      count: 512\n";
        assert_eq!(free_mib(&zone.repeat(2)), 26.0);
    }
}
