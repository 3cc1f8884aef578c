//! Getting a dump of a running process or of a core file.
//!
//! Every dump is made in the same steps. The rows of `malloc` come from the process itself, if it is asked by
//! signal (`ask`), or else from its memory (`heap`, on a `live` process or a `core_file`). Then come Python's pools
//! and the types (`objects`), the figures of the whole process, and last the names of functions.

mod allocators;
pub mod ask;
pub mod beacon;
mod bulk;
mod core_file;
mod heap;
mod live;
mod objects;
mod ours;
pub mod pipe;
mod progress;
pub mod readiness;
pub mod subject;
mod wrapper;

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use dfwmalloc_cli::display::printable;
use dfwmalloc_protocol::draft::Draft;
use dfwmalloc_protocol::dump::Dump;
use dfwmalloc_protocol::handshake::{ASK_AGAIN, Beacon, Request};
use dfwmalloc_protocol::reader;
use dfwmalloc_types::Kin;

use crate::process::Process;
use crate::say;
use crate::symbols::{self, Files};
use allocators::Allocators;
use ask::Obstacle;
use core_file::Core;
use live::Live;
use subject::Subject;

/// The largest dump: the most that the tools can read. A terabyte of 256-byte slots takes two thirds of this.
pub const SIZE_LIMIT: usize = reader::MOST_TEXT as usize;

/// How to take a dump.
#[derive(Clone, Copy, clap::Args)]
#[group(id = "capture")]
pub struct Options {
    /// Read the process's memory from outside and send no signal; needs ptrace permission
    #[arg(long)]
    pub no_signal: bool,
    /// Give up on a dump after this long, such as 500ms or 2m; reading memory gets as much again for each GiB
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = parse_duration)]
    pub timeout: Duration,
    /// Print no notes and no progress, as when many processes are read.
    #[arg(skip)]
    pub is_quiet: bool,
    /// Do not look for the process's relatives, because they are dumped too.
    #[arg(skip)]
    pub is_in_tree: bool,
}

impl Options {
    /// Reading takes time in proportion to the memory, so the timeout is granted anew for each GiB.
    fn extra_time(&self, bytes: u64) -> Duration {
        self.timeout * (bytes >> 30).min(1 << 20) as u32
    }
}

/// Takes a whole dump of a running process: by signal if it is armed and that is safe, or else from its memory.
pub fn from_process(pid: u32, options: &Options) -> Result<Vec<u8>> {
    let process = &Process::open(pid)?;
    let (beacon, deadline) = approach(process, options)?;
    let Some(beacon) = beacon.filter(|_| !options.no_signal) else {
        if let Some(why) = beacon::why_unarmed(process).filter(|_| !options.no_signal) {
            say(format_args!("{why}; reading its memory instead"));
        }
        return from_memory(process, beacon, options, None, deadline);
    };
    by_signal(process, beacon, options, deadline).or_else(|error| {
        let obstacle: Obstacle = error.downcast()?;
        let dump = from_memory(process, Some(beacon), options, None, deadline)
            .map_err(|error| both_failed(&obstacle, &error))?;
        say(format_args!(
            "{}; reading its memory instead.\nTo use the signal: {}",
            obstacle.why, obstacle.remedy
        ));
        Ok(dump)
    })
}

/// Takes a whole dump from the process's memory, which it does not notice. Only where that is closed to the tool
/// does an armed process get the signal.
pub fn gently(process: &Process, options: &Options) -> Result<Vec<u8>> {
    gently_among(process, options, None)
}

/// The same, for a process that may be one of a tree.
pub fn gently_among(process: &Process, options: &Options, kin: Option<&Kin>) -> Result<Vec<u8>> {
    let (beacon, deadline) = approach(process, options)?;
    match (beacon.filter(|_| !options.no_signal), Live::open(process, deadline)?.closed()) {
        (Some(beacon), Some(closed)) => {
            by_signal(process, beacon, options, deadline).map_err(|error| match error.downcast() {
                Ok(obstacle) => both_failed(&obstacle, &anyhow!("{closed}")),
                Err(error) => error,
            })
        }
        _ => from_memory(process, beacon, options, kin, deadline),
    }
}

/// Takes a whole dump of the process in a core file.
pub fn from_core(path: &Path, options: &Options) -> Result<Vec<u8>> {
    let allowed = options.timeout + options.extra_time(path.metadata().map_or(0, |file| file.len()));
    let read = || Core::open(path, Instant::now() + allowed)?.inspect(|it| fill(it, None, options, None));
    let draft = read().with_context(|| format!("cannot dump {}", printable(&path.to_string_lossy())))?;
    finish(draft, &Files::default())
}

/// The last step for a dump that a process wrote as it exited.
pub fn complete(dump: Vec<u8>, files: &Files) -> Result<Vec<u8>> {
    let draft = reopen(dump)?;
    check(draft.parse())?;
    finish(draft, files)
}

/// The beacon, if the process is armed, and the time by which its dump must be done.
fn approach(process: &Process, options: &Options) -> Result<(Option<Beacon>, Instant)> {
    let deadline = Instant::now() + options.timeout;
    let found = beacon::wait_for(process, deadline);
    // Also before an error: `sudo` is closed to the user who started it.
    let wants_hint = !options.is_quiet && !matches!(found, Ok(Some(_)));
    wants_hint.then(|| wrapper::hint(process)).flatten().into_iter().for_each(say_once);
    Ok((found?, deadline))
}

fn both_failed(obstacle: &Obstacle, unreadable: &anyhow::Error) -> anyhow::Error {
    anyhow!("{obstacle}.\nReading its memory failed too: {unreadable:#}")
}

fn by_signal(process: &Process, beacon: Beacon, options: &Options, deadline: Instant) -> Result<Vec<u8>> {
    beacon::check_version(process, beacon)?;
    let files = Files::of(process);
    let answer = loop {
        match ask::ask(process, beacon, Request::Dump, deadline)? {
            answer if answer == ASK_AGAIN => ask::pause_before_retry(process, deadline)?,
            answer => break reopen(answer)?,
        }
    };
    let mut answer = Some(answer);
    let filled = Live::open(process, Instant::now() + options.timeout).and_then(|mut live| {
        live.inspect(options.is_quiet, |subject| fill(subject, answer.take(), options, None))
    });
    // A whole answer counts even if the process has exited since.
    finish(answer.map_or(filled, |draft| check(draft.parse()).map(|_| draft))?, &files)
}

fn from_memory(
    process: &Process,
    beacon: Option<Beacon>,
    options: &Options,
    kin: Option<&Kin>,
    deadline: Instant,
) -> Result<Vec<u8>> {
    let kilobytes = process.live_thread()?.status.rssanon.unwrap_or(0);
    let mut live = Live::open(process, deadline + options.extra_time(kilobytes << 10))?;
    // A dump with no rows is no substitute where the signal would give them.
    if let (Some(_), Some(closed)) = (beacon, live.closed()) {
        bail!("{closed}");
    }
    let draft = live.inspect(options.is_quiet, |subject| fill(subject, None, options, kin));
    live.check_unchanged()?;
    finish(draft?, &Files::of(process))
}

/// All of a dump but the names of functions. `answer` is what the process wrote itself, if it was asked.
fn fill(subject: &mut Subject, answer: Option<Draft>, options: &Options, kin: Option<&Kin>) -> Result<Draft> {
    let loaded = Allocators::of(subject);
    let heap::Reading { mut draft, glibc } = match answer {
        Some(draft) if draft.has_rows() || !loaded.is_ours_displaced => heap::Reading { draft, glibc: None },
        _ => heap::read(subject, &loaded)?,
    };
    let chunks = glibc.iter().flat_map(dfwmalloc_glibc::Heap::used_blocks);
    let parsed = objects::add(&mut draft, subject, chunks, kin);
    // It is larger than the parsed rows, which can then have its memory.
    drop(glibc);
    let dump = check(parsed.map_or_else(|| draft.parse(), Ok))?;
    let malloc_ahead = loaded.is_ours_displaced.then(|| loaded.likeliest());
    draft.notes(crate::accounting::measure(&dump, subject, malloc_ahead, !options.is_in_tree));
    Ok(draft)
}

fn reopen(dump: Vec<u8>) -> Result<Draft> {
    Draft::reopen(dump).context("the answer is not a dump. Try --no-signal")
}

/// Refuses rows that contradict each other, and says if some are missing.
fn check(parsed: Result<Dump, reader::Error>) -> Result<Dump> {
    let dump = parsed.map_err(|error| {
        anyhow!("the heap's metadata is damaged: its dump would contradict itself ({error})")
    })?;
    if let count @ 1.. = dump.metadata().skipped {
        say(format_args!("the heap's metadata is damaged; blocks left out of the dump: {count}"));
    }
    Ok(dump)
}

/// Names the functions, and closes the dump.
fn finish(draft: Draft, files: &Files) -> Result<Vec<u8>> {
    let text = String::from_utf8(draft.finish())?;
    ensure!(text.len() <= SIZE_LIMIT, "the dump is beyond the limit of 2 GiB");
    Ok(symbols::with_names(&text, files).unwrap_or(text).into_bytes())
}

/// `watch` would say the same of each dump.
fn say_once(message: String) {
    static SAID: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
    if SAID.lock().is_ok_and(|mut said| said.insert(message.clone())) {
        say(message);
    }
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
