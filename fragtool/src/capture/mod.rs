//! Getting a dump: from a process by signal or by reading its memory, or from a core file.

pub mod ask;
pub mod beacon;
mod outside;
pub mod pipe;
mod readiness;

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use dfwmalloc::inspect::Description;
use dfwmalloc_cli::display::printable;
use dfwmalloc_protocol::handshake::{ASK_AGAIN, Beacon, Request};
use dfwmalloc_protocol::reader;
use dfwmalloc_protocol::writer::VERSION_LINE;

use crate::process::Process;
use crate::say;
use crate::symbols::{self, Files};
use ask::Obstacle;
use outside::memory::Memory;

/// The largest dump: the most that the tools can read. A terabyte of 256-byte slots takes two thirds of this.
pub const SIZE_LIMIT: usize = reader::MOST_TEXT as usize;

/// How to take a dump.
#[derive(Clone, Copy, clap::Args)]
#[group(id = "capture")]
pub struct Options {
    /// Read the process's memory from outside and send no signal; needs ptrace permission
    #[arg(long)]
    pub no_signal: bool,
    /// Give up on a dump after this long, such as 500ms or 2m
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = parse_duration)]
    pub timeout: Duration,
}

/// Takes a whole dump of a running process: by signal if that can be done safely, or else from its memory.
pub fn from_process(pid: u32, options: &Options) -> Result<Vec<u8>> {
    let deadline = Instant::now() + options.timeout;
    let process = &Process::open(pid)?;
    if options.no_signal {
        return complete(from_memory(process, deadline)?, &Files::of(process));
    }
    let beacon = beacon::require(process, deadline)?;
    let dump = by_signal(process, beacon, deadline).or_else(|error| -> Result<_> {
        let obstacle: Obstacle = error.downcast()?;
        let dump = from_memory(process, deadline).map_err(|error| both_failed(&obstacle, &error))?;
        say(format_args!(
            "{}; reading its memory instead.\nTo use the signal: {}",
            obstacle.why, obstacle.remedy
        ));
        Ok(dump)
    })?;
    complete(dump, &Files::of(process))
}

/// Takes a whole dump from the process's memory, which it does not notice. Only where the heap cannot be reached
/// that way does it get the signal.
pub fn gently(process: &Process, options: &Options) -> Result<Vec<u8>> {
    let deadline = Instant::now() + options.timeout;
    let beacon = (!options.no_signal).then(|| beacon::require(process, deadline)).transpose()?;
    let dump = match (find_heap(process, deadline), beacon) {
        (Ok((memory, description)), _) => memory.dump(process, &description)?,
        (Err(unreadable), Some(beacon)) if Instant::now() < deadline => by_signal(process, beacon, deadline)
            .map_err(|error| match error.downcast() {
                Ok(obstacle) => both_failed(&obstacle, &unreadable),
                Err(error) => error,
            })?,
        (Err(unreadable), _) => return Err(unreadable),
    };
    complete(dump, &Files::of(process))
}

fn both_failed(obstacle: &Obstacle, unreadable: &anyhow::Error) -> anyhow::Error {
    anyhow!("{obstacle}.\nReading its memory failed too: {unreadable:#}")
}

/// Takes a whole dump of the heap in a core file.
pub fn from_core(path: &Path, options: &Options) -> Result<Vec<u8>> {
    let name = || format!("cannot dump {}", printable(&path.to_string_lossy()));
    complete(outside::core_file::dump(path, options.timeout).with_context(name)?, &Files::default())
}

fn by_signal(process: &Process, beacon: Beacon, deadline: Instant) -> Result<Vec<u8>> {
    loop {
        let answer = ask::ask(process, beacon, Request::Dump, deadline)?;
        if answer != ASK_AGAIN {
            return Ok(answer);
        }
        ask::pause_before_retry(process, deadline)?;
    }
}

fn from_memory(process: &Process, deadline: Instant) -> Result<Vec<u8>> {
    let (memory, description) = find_heap(process, deadline)?;
    memory.dump(process, &description)
}

fn find_heap(process: &Process, deadline: Instant) -> Result<(Memory, Description)> {
    // Without the beacon the library may be there all the same, but the loader has had its time.
    let (_, mappings) = beacon::wait_for(process, deadline)?;
    let mut memory = Memory::open(process, deadline)?;
    // A program may link the allocator and never use it, as this tool does.
    let found = memory.locate(&mappings)?;
    match found.filter(|it| beacon::has_library(&mappings) || it.is_in_use(&mut memory)) {
        Some(description) => Ok((memory, description)),
        None if Instant::now() >= deadline => {
            Err(anyhow!("{process} could not be read in time. Raise --timeout"))
        }
        None => Err(beacon::why_no_library(process, &mappings)),
    }
}

/// Whether the process has a heap that could be read from outside, whatever the file that it comes from.
fn has_description(process: &Process, deadline: Instant) -> bool {
    let search = || {
        let mut memory = Memory::open(process, deadline).ok()?;
        Some(memory.locate(&process.mappings().ok()?).ok()??.is_in_use(&mut memory))
    };
    search() == Some(true)
}

/// The last step for every dump, however it was taken.
pub fn complete(dump: Vec<u8>, files: &Files) -> Result<Vec<u8>> {
    // The bytes may come from another process, and may go to a terminal.
    let text =
        str::from_utf8(&dump).ok().filter(|text| !text.contains(|c: char| c.is_control() && c != '\n'));
    let text = text
        .filter(|_| dump.starts_with(VERSION_LINE))
        .context("the answer is not a dump. Try --no-signal")?;
    let mut closing_notes = text.lines().rev().take_while(|line| line.starts_with('#'));
    if let Some(count) = closing_notes.find_map(|line| line.strip_prefix("# skipped: ")) {
        say(format_args!("the heap's metadata is damaged; blocks left out of the dump: {count}"));
    }
    Ok(symbols::with_names(text, files).map_or(dump, String::into_bytes))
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
