//! The named pipe that carries an answer.

use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind, Read};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt, fchown};
use std::path::Path;
use std::time::Instant;

use anyhow::{Result, bail, ensure};
use dfwmalloc_protocol::handshake::{Call, DIRECTORIES, Request};
use nix::fcntl::{FcntlArg, OFlag, fcntl, openat};
use nix::sys::stat::{Mode, fchmod};
use nix::unistd::{UnlinkatFlags, geteuid, mkfifoat, unlinkat};

use super::ask::Obstacle;
use crate::process::{Event, Process, in_root};

/// As much as an unprivileged user may ask for by default. With it the target seldom waits for us.
const PIPE_SIZE: i32 = 1 << 20;
const OWNER_ONLY: Mode = Mode::S_IRUSR.union(Mode::S_IWUSR);

/// The reading end of a pipe.
pub struct Pipe(File);

/// The pipe's name, which is removed when this is dropped.
pub struct Entry {
    directory: OwnedFd,
    pub call: Call,
    owner: u32,
}

impl Pipe {
    /// Makes a pipe for `owner`, in the first temporary directory under `root` that allows it.
    pub fn create(root: &Path, owner: u32, request: Request) -> Result<(Self, Entry), Obstacle> {
        let mut failures = Vec::new();
        for (index, directory) in DIRECTORIES.iter().enumerate() {
            let call = Call::new(request, index, RandomState::new().hash_one(index));
            match Self::create_in(root, directory, owner, call) {
                Ok(created) => return Ok(created),
                Err(error) => failures.push(format!("{directory}: {}", error.kind())),
            }
        }
        let why = format!("there is no place for a pipe ({})", failures.join(", "));
        Err(Obstacle::new(why, "Give the process one of these directories, writable"))
    }

    fn create_in(root: &Path, directory: &str, owner: u32, call: Call) -> io::Result<(Self, Entry)> {
        let directory = in_root::open(File::open(root)?, Path::new(directory))?;
        mkfifoat(&directory, call.pipe_name().as_c_str(), OWNER_ONLY)?;
        let entry = Entry { directory, call, owner };
        Ok((entry.open()?, entry))
    }

    /// Waits for the answer to begin. `false` if the process exits or the deadline passes first.
    pub fn wait(&self, process: &Process, deadline: Option<Instant>) -> Result<bool> {
        Ok(process.wait(Some(self.0.as_fd()), deadline)? == Event::Readable)
    }

    /// Reads an answer that has begun, as fast as it comes.
    ///
    /// The `# end:` line closes it. The end of the file may never come: a child that the target forks
    /// meanwhile inherits the pipe.
    pub fn receive(mut self, process: &Process, deadline: Instant) -> Result<Vec<u8>> {
        let mut answer = Vec::new();
        let mut piece = vec![0; PIPE_SIZE as usize];
        while !has_end_line(&answer) {
            let is_readable = self.wait(process, Some(deadline))?;
            if Instant::now() >= deadline {
                bail!("{process} did not finish its answer in time. Raise --timeout, or use --no-signal");
            }
            match if is_readable { self.0.read(&mut piece) } else { Ok(0) } {
                Ok(0) => bail!(
                    "the answer of {process} was cut short: it exited, or its heap is damaged, or this tool \
                     did not read for a second. Try again, or use --no-signal"
                ),
                Ok(length) => answer.extend_from_slice(&piece[..length]),
                Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
                Err(error) => bail!("cannot read the answer of {process}: {error}"),
            }
            ensure!(
                answer.len() <= super::SIZE_LIMIT,
                "the answer of {process} is beyond the limit of 2 GiB"
            );
        }
        Ok(answer)
    }
}

fn has_end_line(answer: &[u8]) -> bool {
    let last_line = answer.strip_suffix(b"\n").and_then(|lines| lines.rsplit(|byte| *byte == b'\n').next());
    last_line.is_some_and(|line| line.starts_with(b"# end: "))
}

impl AsFd for Pipe {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Entry {
    /// Makes another pipe, once an answer has begun and so removed the name.
    pub fn make_pipe(&self) -> io::Result<Pipe> {
        mkfifoat(&self.directory, self.call.pipe_name().as_c_str(), OWNER_ONLY)?;
        self.open()
    }

    fn open(&self) -> io::Result<Pipe> {
        let flags =
            OFlag::O_RDONLY | OFlag::O_NONBLOCK | OFlag::O_NOFOLLOW | OFlag::O_NOCTTY | OFlag::O_CLOEXEC;
        let file =
            File::from(openat(&self.directory, self.call.pipe_name().as_c_str(), flags, Mode::empty())?);
        // Whoever owns the directory could have put something else there, for root to give away.
        let found = file.metadata()?;
        if !found.file_type().is_fifo() || found.nlink() != 1 || found.uid() != geteuid().as_raw() {
            return Err(ErrorKind::AlreadyExists.into());
        }
        fchmod(&file, OWNER_ONLY)?;
        if self.owner != found.uid() {
            fchown(&file, Some(self.owner), None)?;
        }
        // The default size works too, only with more waiting.
        let _ = fcntl(&file, FcntlArg::F_SETPIPE_SZ(PIPE_SIZE));
        Ok(Pipe(file))
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        // As a rule the target has removed it already.
        let _ = unlinkat(&self.directory, self.call.pipe_name().as_c_str(), UnlinkatFlags::NoRemoveDir);
    }
}
