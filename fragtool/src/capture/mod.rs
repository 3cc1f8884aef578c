//! Getting a dump out of a process.

pub(crate) mod ask;
pub(crate) mod beacon;
pub(crate) mod pipe;
mod readiness;

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use dfwmalloc_protocol::handshake::{ASK_AGAIN, Request};
use dfwmalloc_protocol::writer::VERSION_LINE;

use crate::process::Process;

/// How to take a dump of a running process.
#[derive(Clone, Copy, clap::Args)]
#[group(id = "capture")]
pub struct Options {
    /// Give up after this long, such as 500ms or 2m
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = parse_duration)]
    pub timeout: Duration,
}

/// Takes a whole dump of a running process.
pub fn from_process(pid: u32, options: &Options) -> Result<Vec<u8>> {
    gently(&Process::open(pid)?, options)
}

pub(crate) fn gently(process: &Process, options: &Options) -> Result<Vec<u8>> {
    let deadline = Instant::now() + options.timeout;
    let beacon = beacon::find(process, deadline)?;
    loop {
        let answer = ask::ask(process, beacon, Request::Dump, deadline)?;
        if answer != ASK_AGAIN {
            return complete(answer);
        }
        ask::pause_before_retry(process, deadline)?;
    }
}

/// The last step for every dump, however it was taken.
pub(crate) fn complete(dump: Vec<u8>) -> Result<Vec<u8>> {
    // The bytes come from another process, and may go to a terminal.
    let is_text =
        str::from_utf8(&dump).is_ok_and(|text| !text.contains(|c: char| c.is_control() && c != '\n'));
    ensure!(dump.starts_with(VERSION_LINE) && is_text, "the answer is not a dump. Try --no-signal");
    Ok(dump)
}

/// Reads a process id from the command line.
pub fn parse_pid(text: &str) -> Result<u32, String> {
    let pid = text.parse::<i32>().ok().filter(|pid| *pid > 0).map(i32::unsigned_abs);
    pid.ok_or_else(|| "a process id is a positive whole number; --help lists the commands".into())
}

/// Reads a time such as `500ms`, `5s` or `2m` from the command line. A bare number is seconds.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let duration = match text.parse::<f64>() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(text).ok(),
    };
    let allowed = Duration::from_millis(1)..=Duration::from_secs(365 * 86_400);
    duration
        .filter(|it| allowed.contains(it))
        .ok_or_else(|| "give a time from 1ms to 365d, such as 5s".into())
}
