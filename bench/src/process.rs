//! Runs one program under `measure` (bench/measure.c) and collects what it reports.

use crate::{footprint, paths};
use anyhow::{Context, Error, Result, bail};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};
use std::time::Duration;
use tempfile::TempDir;

/// A dying server's sockets close a moment before its exit shows.
const TIME_TO_DIE: Duration = Duration::from_millis(100);

/// Measured values by metric, such as `wall_s` or `peak_mib`.
pub type Figures = BTreeMap<String, f64>;

#[derive(Debug, Default)]
pub struct Outcome {
    pub figures: Figures,
    /// The program's results, which must not depend on the allocator.
    pub output: String,
}

impl Outcome {
    pub fn add<'a>(&mut self, figures: impl IntoIterator<Item = (&'a str, f64)>) {
        self.figures.extend(figures.into_iter().map(|(metric, value)| (metric.into(), value)));
    }

    /// Takes in one line of the protocol that bench/workloads/common.h describes.
    pub fn take_line(&mut self, line: &str) -> Result<()> {
        let Some(pairs) = line.strip_prefix("measured ") else {
            self.output.extend([line, "\n"]);
            return Ok(());
        };
        for pair in pairs.split_whitespace() {
            let figure = pair.split_once('=').and_then(|(name, value)| Some((name, value.parse().ok()?)));
            let (name, value) = figure.with_context(|| format!("{pair:?} is not NAME=NUMBER"))?;
            self.figures.insert(name.into(), value);
        }
        Ok(())
    }
}

/// A running program. Dropping it ends the program.
pub struct Process {
    measure: Child,
    stdout: BufReader<ChildStdout>,
    scratch: TempDir,
    outcome: Outcome,
}

impl Process {
    /// Starts `[NAME=VALUE]... PROGRAM [ARGUMENT]...` with no other variables that could tune an allocator.
    pub fn start(words: &[String], timeout_seconds: u32) -> Result<Self> {
        let scratch = tempfile::tempdir().context("cannot make a temporary folder")?;
        let mut measure = Command::new(paths::bench_build("measure"))
            .arg(scratch.path().join("report"))
            .arg(timeout_seconds.to_string())
            .args(words)
            .env_clear()
            .env("PATH", paths::search_path())
            .env("HOME", scratch.path())
            .current_dir(paths::programs())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(File::create(scratch.path().join("stderr"))?)
            .spawn()
            .context("cannot start target/bench/measure; run `make bench-tools`")?;
        let stdout = BufReader::new(measure.stdout.take().context("no pipe from the program")?);
        Ok(Self { measure, stdout, scratch, outcome: Outcome::default() })
    }

    pub fn stdin(&mut self) -> Result<&mut ChildStdin> {
        self.measure.stdin.as_mut().context("no pipe to the program")
    }

    pub fn read_line(&mut self) -> Result<Option<String>> {
        Ok((&mut self.stdout).lines().next().transpose()?)
    }

    pub fn has_ended(&mut self) -> bool {
        !matches!(self.measure.try_wait(), Ok(None))
    }

    /// The program, which leads a process group. It must have shown that it runs.
    pub fn program(&self) -> Result<Pid> {
        let measure = Pid::from_raw(self.measure.id().try_into()?);
        footprint::children(measure).pop().context("the program has ended")
    }

    /// Reads the output up to the line `last`, calling `on_quiet` when the heavy part is over.
    /// Returns whether that line came.
    fn read_up_to(&mut self, last: Option<&str>, on_quiet: impl Fn()) -> Result<bool> {
        while let Some(line) = self.read_line()? {
            match &*line {
                line if Some(line) == last => return Ok(true),
                "quiet" => on_quiet(),
                line => self.outcome.take_line(line)?,
            }
        }
        Ok(false)
    }

    /// Waits until the program prints this line, after which it waits for a byte on stdin.
    pub fn reach(&mut self, line: &str, on_quiet: impl Fn()) -> Result<()> {
        if !self.read_up_to(Some(line), on_quiet)? {
            self.ensure_success()?;
            bail!("it ended before it printed {line:?}");
        }
        Ok(())
    }

    /// Reads the rest of the output and waits for the exit.
    pub fn finish(mut self, on_quiet: impl Fn()) -> Result<Outcome> {
        drop(self.measure.stdin.take());
        self.read_up_to(None, on_quiet)?;
        self.ensure_success()?;
        self.take_outcome()
    }

    /// Ends the program, which may be stopped, by this signal.
    pub fn end(mut self, signal: Signal) -> Result<Outcome> {
        let program = self.program()?;
        killpg(program, signal)?;
        // An error means that it has ended already.
        let _ = killpg(program, Signal::SIGCONT);
        self.measure.wait()?;
        self.take_outcome()
    }

    /// Ends a server whose client failed. One that has died has the better explanation.
    pub fn explain(mut self, error: Error, ending: Signal) -> Error {
        std::thread::sleep(TIME_TO_DIE);
        if self.has_ended() {
            return self.ensure_success().err().unwrap_or(error);
        }
        let _ = self.end(ending);
        error
    }

    fn ensure_success(&mut self) -> Result<()> {
        let status = self.measure.wait()?;
        if !status.success() {
            let messages = fs::read(self.scratch.path().join("stderr"))?;
            let messages = String::from_utf8_lossy(&messages);
            let last: Vec<_> = messages.lines().rev().take(2).collect();
            bail!("{} ({status})", last.into_iter().rev().collect::<Vec<_>>().join("; "));
        }
        Ok(())
    }

    fn take_outcome(&mut self) -> Result<Outcome> {
        self.outcome.take_line(&fs::read_to_string(self.scratch.path().join("report"))?)?;
        Ok(std::mem::take(&mut self.outcome))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // The program has asked the kernel to kill it when `measure` dies. Errors mean that it has ended.
        let _ = self.measure.kill();
        let _ = self.measure.wait();
    }
}

/// Runs a program to its end.
pub fn run(words: &[String], timeout_seconds: u32) -> Result<Outcome> {
    Process::start(words, timeout_seconds)?.finish(|| ())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_are_kept_apart_from_output() {
        let mut outcome = Outcome::default();
        outcome.take_line("checksum 7").unwrap();
        outcome.take_line("measured a=1.5 b=2").unwrap();
        assert_eq!(outcome.output, "checksum 7\n");
        assert_eq!(outcome.figures, Figures::from([("a".into(), 1.5), ("b".into(), 2.0)]));
        assert!(outcome.take_line("measured a=fast").is_err());
    }
}
