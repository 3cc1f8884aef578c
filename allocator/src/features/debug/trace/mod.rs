//! The recorder: with `DFWMALLOC_TRACE=FILE`, each process writes its operations to a file of its own.
//!
//! An allocation is recorded before the program sees it, and a free before the block can be used again,
//! so the order of the lines is one in which the operations could have happened.

mod file;
mod naming;
mod output;

use core::sync::atomic::{AtomicI32, Ordering::Relaxed};

use dfwmalloc_protocol::trace::Record;

use super::accounts;
use super::event::thread;
use super::storage::Guarded;
use crate::base::field::{Field, Link};
use crate::os::log;
use crate::os::probe::flag_that_fork_clears;
use crate::os::{self, Errno, environment};
use naming::{NOT_A_TRACE, Path};
use output::Output;

/// Its lock comes after all others.
static RECORDER: Guarded<Recorder> =
    Guarded::new(Recorder { wanted: Path::EMPTY, name: Path::EMPTY, output: None, pid: 0 });
/// Set while recording. The flag is false in a forked child that still has its parent's output.
static OWNS_OUTPUT: Link<Field<bool>> = Link::none();
/// Why recording stopped, until a thread that holds no lock has said so.
static FAILURE: AtomicI32 = AtomicI32::new(0);

struct Recorder {
    /// What the user named.
    wanted: Path,
    /// What this process got.
    name: Path,
    output: Option<Output>,
    pid: u32,
}

pub fn start() {
    let Some(wanted) = environment::variable("DFWMALLOC_TRACE").filter(|path| !path.is_empty()) else {
        return;
    };
    let started = RECORDER.with(|recorder| {
        let owns_output = flag_that_fork_clears().ok_or(libc::ENOMEM)?;
        recorder.wanted.set_absolute(wanted)?;
        let has_blocks = accounts().is_some_and(|accounts| accounts.count > 0);
        let file = naming::claim(&recorder.wanted, &mut recorder.name)?;
        recorder.begin(file, has_blocks.then(os::process_id))?;
        owns_output.set(true);
        OWNS_OUTPUT.set(Some(owns_output));
        Ok(())
    });
    FAILURE.store(started.err().unwrap_or(0), Relaxed);
    report_failure();
}

/// Kernels before 4.14 do not clear the flag themselves.
pub fn after_fork() {
    OWNS_OUTPUT.get().inspect(|owns_output| owns_output.set(false));
}

/// No lock may be held, because this may log.
pub fn note_allocated(id: usize, size: usize, align: usize, zeroed: bool) {
    record(|thread| Record::Allocate { id, size, thread, align, zeroed });
    report_failure();
}

pub fn note_resized(id: usize, size: usize, new_id: usize) {
    record(|thread| Record::Resize { id, size, thread, new_id });
}

pub fn note_freed(id: usize) {
    record(|thread| Record::Free { id, thread });
}

/// Cuts the blank lines off the file. Threads that are still running can go on recording.
pub fn at_exit() {
    if OWNS_OUTPUT.get().is_some_and(Field::get) {
        RECORDER.with(|recorder| recorder.output.as_mut().map(|output| output.trim(&recorder.name)));
    }
    report_failure();
}

fn record(make: impl FnOnce(u32) -> Record) {
    if OWNS_OUTPUT.get().is_some() {
        let record = make(thread());
        RECORDER.with(|recorder| recorder.write(record).unwrap_or_else(|errno| recorder.stop(errno)));
    }
}

impl Recorder {
    fn begin(&mut self, file: file::TraceFile, inherits_from: Option<u32>) -> Result<(), Errno> {
        self.pid = os::process_id();
        self.output = Some(Output::new(file, Record::Header { pid: self.pid, inherits_from })?);
        Ok(())
    }

    fn write(&mut self, record: Record) -> Result<(), Errno> {
        let Some(owns_output) = OWNS_OUTPUT.get() else { return Ok(()) };
        if !owns_output.get() {
            self.output = None;
            let file = naming::create_beside(&self.wanted, os::process_id(), &mut self.name)?;
            self.begin(file, Some(self.pid))?;
            owns_output.set(true);
        }
        self.output.as_mut().map_or(Ok(()), |output| output.append(record, &self.name))
    }

    fn stop(&mut self, errno: Errno) {
        OWNS_OUTPUT.set(None);
        if let Some(output) = self.output.take() {
            output.close_with(Record::Stopped { errno }, &self.name);
        }
        FAILURE.store(errno, Relaxed);
    }
}

fn report_failure() {
    if FAILURE.load(Relaxed) == 0 {
        return;
    }
    let errno = FAILURE.swap(0, Relaxed);
    let reason = match errno {
        0 => return,
        NOT_A_TRACE => "it exists, and is not a plain file that holds a trace; choose another name",
        libc::ENOENT | libc::ENOTDIR => "its folder does not exist",
        libc::EACCES | libc::EPERM | libc::EROFS => "this user may not write there",
        libc::ENOSPC | libc::EDQUOT => "the disk is full",
        libc::EFBIG => "it has reached the limit on file size",
        libc::ENOMEM => "there is no memory to map it",
        libc::ENAMETOOLONG => "its name is too long",
        libc::ESTALE => "it was closed, and its name has gone to another file",
        _ => "a system call failed",
    };
    log::message(format_args!(
        "process {} goes on without recording to DFWMALLOC_TRACE: {reason} (errno {errno})",
        os::process_id()
    ));
}
