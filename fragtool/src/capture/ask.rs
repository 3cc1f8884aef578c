//! One request by signal, and its answer.

use std::fmt;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use dfwmalloc_protocol::handshake::{Beacon, Request};
use nix::errno::Errno;

use super::pipe::Pipe;
use super::readiness;
use crate::process::{Process, Thread};
use crate::signals::{ENDING, Held};

/// How long a handler may take to open the pipe.
const FIRST_BYTE: Duration = Duration::from_secs(2);

/// Why an armed process cannot be asked by signal. Reading its memory may still work.
#[derive(Debug)]
pub struct Obstacle {
    pub why: String,
    pub remedy: String,
}

impl Obstacle {
    pub fn new(why: String, remedy: impl Into<String>) -> Self {
        Self { why, remedy: remedy.into() }
    }
}

impl fmt::Display for Obstacle {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}. {}", self.why, self.remedy)
    }
}

impl std::error::Error for Obstacle {}

/// Sends the request if that is safe, and returns the whole answer.
pub fn ask(process: &Process, beacon: Beacon, request: Request, deadline: Instant) -> Result<Vec<u8>> {
    let receiver = readiness::check(process, beacon, deadline)?;
    send(process, receiver.as_ref(), beacon, request, deadline)?.receive(process, deadline)
}

/// Returns the pipe once the answer has begun. Its name is gone by then.
fn send(
    process: &Process,
    receiver: Option<&Thread>,
    beacon: Beacon,
    request: Request,
    deadline: Instant,
) -> Result<Pipe> {
    let thread = process.live_thread()?;

    // Dropped after the pipe's entry, so that Ctrl-C leaves no pipe behind.
    let _held = Held::new(&ENDING.into_iter().collect())?;
    let (pipe, entry) = Pipe::create(&thread.folder.join("root"), thread.status.euid, request)?;
    // `exec` ends the handler, so this look is the last thing before the signal.
    let is_armed = process.read("maps")?.contains(&*beacon.name().as_c_str().to_string_lossy());
    ensure!(is_armed, "{process} has just started another program. Try again");
    match process.signal(receiver, beacon.signal.into(), entry.call.encode()) {
        Ok(()) => {}
        Err(Errno::ESRCH) if receiver.is_none() || process.has_exited() => return Err(process.exited()),
        Err(Errno::EPERM) => bail!(Obstacle::new(
            format!("no permission to signal {process}"),
            "Run the tool as the process's user, or as root"
        )),
        Err(error) => bail!(Obstacle::new(format!("cannot signal {process} ({error})"), "Try again later")),
    }

    // Half of the time is kept for another way.
    let now = Instant::now();
    if pipe.wait(process, Some(now + FIRST_BYTE.min(deadline.saturating_duration_since(now) / 2)))? {
        Ok(pipe)
    } else if process.has_exited() {
        Err(process.exited())
    } else {
        bail!(Obstacle::new(
            format!("{process} did not answer the signal"),
            "See whether it is frozen, waits for a disk, may not open files or has its own handler for SIGRTMIN+5"
        ))
    }
}

/// Waits a moment for a busy process, or fails if the time is up.
pub fn pause_before_retry(process: &Process, deadline: Instant) -> Result<()> {
    ensure!(Instant::now() < deadline, "{process} stayed busy with another request. Raise --timeout");
    std::thread::sleep(Duration::from_millis(5));
    Ok(())
}
