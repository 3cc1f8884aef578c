//! Whether the signal would reach our handler, and nothing else.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use dfwmalloc_protocol::handshake::{Beacon, HANDLER_MASK};
use procfs::FromRead;
use procfs::process::{LimitValue, Limits, Syscall};

use super::ask::Obstacle;
use crate::process::{Process, Thread};

/// The C library blocks all signals for a moment, as in `pthread_create`.
const BRIEF_BLOCK: Duration = Duration::from_millis(100);
/// One for the pipe, and one for each file in `/proc` in turn.
const DESCRIPTORS_NEEDED: u64 = 2;

/// What a thread that shows the signal as unblocked would do with it.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Reception {
    RunsHandler,
    TakesBySigwait,
    /// It is in `sigwait`, and its set cannot be read.
    MayTakeBySigwait,
    /// It has blocked the signal since, or ended.
    Changed,
}

/// Succeeds once the signal can be sent. While the handler serves another tool, waits for that to end.
///
/// Returns the thread to send it to, if not every thread is safe.
pub fn check(process: &Process, beacon: Beacon, deadline: Instant) -> Result<Option<Thread>> {
    let bit = 1u64.checked_shl(u32::from(beacon.signal).wrapping_sub(1)).unwrap_or(0);
    let signal = format!("signal {} (SIGRTMIN+5)", beacon.signal);
    let mut patience = Instant::now() + BRIEF_BLOCK;
    loop {
        let main = process.live_thread()?;
        check_process(process, &main, bit, &signal)?;
        let (open, blocking): (Vec<_>, Vec<_>) =
            process.threads().partition(|it| it.status.sigblk & bit == 0);
        let (safe, others): (Vec<_>, Vec<_>) = open
            .into_iter()
            .map(|it| (reception(&it, bit), it))
            .partition(|it| it.0 == Reception::RunsHandler);
        // A thread that waits for a disk would be slow to answer.
        if let Some((_, thread)) = safe.into_iter().min_by_key(|(_, thread)| thread.state() == 'D') {
            check_descriptors(process, &main)?;
            return Ok((!others.is_empty()).then_some(thread));
        }
        if blocking.iter().any(|thread| is_handlers_mask(thread.status.sigblk)) {
            patience = Instant::now() + BRIEF_BLOCK;
        } else if Instant::now() >= patience.min(deadline) {
            let receptions: Vec<_> = others.iter().map(|it| it.0).collect();
            bail!(why_no_thread(process, &receptions, &signal));
        }
        super::ask::pause_before_retry(process, deadline)?;
    }
}

fn why_no_thread(process: &Process, receptions: &[Reception], signal: &str) -> Obstacle {
    if receptions.contains(&Reception::MayTakeBySigwait) {
        let why = format!(
            "the only threads of {process} that could get {signal} are in sigwait, and without ptrace permission \
             the tool cannot see which signals they wait for"
        );
        Obstacle::new(why, process.how_to_get_permission())
    } else if receptions.contains(&Reception::TakesBySigwait) {
        let why = format!("{process} waits for {signal} in sigwait, and would take it for its own");
        Obstacle::new(why, "Leave that signal out of the sets that the program blocks and waits for")
    } else {
        let why = format!("{signal} is blocked in every thread of {process}");
        Obstacle::new(why, "Have the program unblock it in one thread")
    }
}

/// The handler's mask is added to the one that it interrupts.
fn is_handlers_mask(blocked: u64) -> bool {
    blocked & HANDLER_MASK == HANDLER_MASK && blocked & 1 << (libc::SIGSEGV - 1) == 0
}

fn check_process(process: &Process, thread: &Thread, bit: u64, signal: &str) -> Result<(), Obstacle> {
    const SECCOMP_STRICT: u32 = 1;
    let (why, remedy) = if thread.state() == 'T' {
        (format!("{process} is stopped"), "Continue it with `kill -CONT`")
    } else if thread.state() == 't' {
        (format!("{process} is stopped in a debugger"), "Let it continue")
    } else if thread.status.sigcgt & bit == 0 {
        (
            format!("{process} has reset or ignores {signal}"),
            "Have the program leave that signal's handler alone",
        )
    } else if thread.status.seccomp == Some(SECCOMP_STRICT) {
        (format!("{process} is in seccomp's strict mode"), "Run it without that mode")
    } else {
        return Ok(());
    };
    Err(Obstacle::new(why, remedy))
}

/// A thread in `sigwait` shows the signals that it waits for as unblocked, so its status cannot tell.
fn reception(thread: &Thread, bit: u64) -> Reception {
    match Syscall::from_file(thread.folder.join("syscall")) {
        Ok(Syscall::Blocked { syscall_number: libc::SYS_rt_sigtimedwait, argument_registers, .. }) => {
            let mut set = [0; 8];
            let memory = File::open(thread.folder.join("mem"));
            return match memory.and_then(|memory| memory.read_exact_at(&mut set, argument_registers[0])) {
                Ok(()) if u64::from_ne_bytes(set) & bit == 0 => Reception::RunsHandler,
                Ok(()) => Reception::TakesBySigwait,
                Err(_) => Reception::MayTakeBySigwait,
            };
        }
        Ok(Syscall::Blocked { .. }) => {}
        // This file needs less permission than the other.
        _ if fs::read_to_string(thread.folder.join("wchan")).is_ok_and(|it| it.contains("sigtimedwait")) => {
            return Reception::MayTakeBySigwait;
        }
        _ => {}
    }
    // It may have been in `sigwait` when its status was read.
    match Thread::read(thread.folder.clone()) {
        Some(now) if now.status.sigblk & bit == 0 => Reception::RunsHandler,
        _ => Reception::Changed,
    }
}

fn check_descriptors(process: &Process, thread: &Thread) -> Result<()> {
    let free = || {
        let limits = Limits::from_file(thread.folder.join("limits")).ok()?;
        let LimitValue::Value(limit) = limits.max_open_files.soft_limit else { return None };
        let entries = fs::read_dir(thread.folder.join("fd")).ok()?.flatten();
        let numbers = entries.filter_map(|entry| entry.file_name().to_str()?.parse::<u64>().ok());
        Some(limit.saturating_sub(numbers.filter(|number| *number < limit).count() as u64))
    };
    if free().is_some_and(|free| free < DESCRIPTORS_NEEDED) {
        let why = format!("{process} has too few free file descriptors to answer");
        bail!(Obstacle::new(why, "Raise its limit with `prlimit --nofile`"));
    }
    Ok(())
}
