//! The dump that the program writes as it exits.

use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::AsFd;
use std::path::Path;
use std::process::Command;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::Result;
use dfwmalloc_protocol::handshake::{EXIT_VARIABLE, Request};
use nix::unistd::geteuid;

use crate::capture;
use crate::capture::pipe::{Entry, Pipe};
use crate::process::Process;
use crate::signals::first_ready;
use crate::symbols::Files;

/// A dump, or why it failed, and the id of its process.
pub type Received = (u32, Result<Vec<u8>>);

/// A thread of its own reads the pipe, because the program waits only a second for its reader.
pub struct ExitDump {
    awaited: Arc<Awaited>,
    /// The reader, which ends when the other is closed.
    reader: Option<(PipeWriter, JoinHandle<Option<Received>>)>,
}

#[derive(Default)]
struct Awaited(Mutex<Option<Arc<Process>>>);

impl Awaited {
    fn lock(&self) -> MutexGuard<'_, Option<Arc<Process>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl ExitDump {
    /// Asks the command for a dump at its exit.
    pub fn ask(command: &mut Command, timeout: Duration) -> Result<Self> {
        let (pipe, entry) = Pipe::create(Path::new("/"), geteuid().as_raw(), Request::Dump)?;
        command.env(EXIT_VARIABLE, format!("{}:{}", std::process::id(), entry.call.encode()));
        let (awaited, (stopped, stop)) = (Arc::<Awaited>::default(), io::pipe()?);
        let shared = awaited.clone();
        let reader = thread::Builder::new().spawn(move || read(pipe, &entry, &stopped, &shared, timeout))?;
        Ok(Self { awaited, reader: Some((stop, reader)) })
    }

    /// The process whose dump counts. The reader waits while this is held.
    pub fn awaited(&self) -> MutexGuard<'_, Option<Arc<Process>>> {
        self.awaited.lock()
    }

    /// The last dump that counted.
    pub fn finish(&mut self) -> Option<Received> {
        let (stop, reader) = self.reader.take()?;
        drop(stop);
        reader.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}

/// The reader removes the pipe's name, also if the program never started.
impl Drop for ExitDump {
    fn drop(&mut self) {
        self.finish();
    }
}

/// Every child of the tool answers, and so does an orphan that it has adopted. Each uses up the pipe's name.
fn read(
    mut pipe: Pipe,
    entry: &Entry,
    stop: &PipeReader,
    awaited: &Awaited,
    timeout: Duration,
) -> Option<Received> {
    let mut last: Option<Received> = None;
    while first_ready(&[pipe.as_fd(), stop.as_fd()], None) == Ok(Some(0)) {
        let next = entry.make_pipe();
        let Some(process) = awaited.lock().clone() else { break };
        let files = Files::of(&process);
        match pipe.receive(&process, Instant::now() + timeout) {
            Ok(dump) if is_of_another(&dump, process.id()) => {}
            Err(_) if last.as_ref().is_some_and(|(pid, _)| *pid == process.id()) => {}
            answer => last = Some((process.id(), answer.and_then(|dump| capture::complete(dump, &files)))),
        }
        let Ok(next) = next else { break };
        pipe = next;
    }
    last
}

fn is_of_another(dump: &[u8], pid: u32) -> bool {
    let writer = dump.split(|byte| *byte == b'\n').find_map(|line| line.strip_prefix(b"# pid: "));
    writer.is_some_and(|writer| writer != pid.to_string().as_bytes())
}
