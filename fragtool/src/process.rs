//! A running process: what `/proc` says of it, and a handle that outlives the reuse of its id.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::str::SplitWhitespace;
use std::time::{Duration, Instant};
use std::{fmt, fs};

use anyhow::{Result, anyhow, bail};
use nix::errno::Errno;
use nix::time::{ClockId, clock_gettime};

use crate::signals::first_ready;

pub struct Process {
    pid: u32,
    pidfd: OwnedFd,
}

/// One line of `maps`.
pub struct Mapping {
    pub addresses: Range<u64>,
    pub is_executable: bool,
    /// Readable, writable and not shared.
    pub is_private_data: bool,
    pub path: String,
}

/// The `status` file of a thread, and the folder that it is in.
pub struct Thread {
    pub folder: PathBuf,
    status: String,
}

impl Process {
    pub fn open(pid: u32) -> Result<Self> {
        // SAFETY: the call takes no pointer.
        match Errno::result(unsafe { libc::syscall(libc::SYS_pidfd_open, pid, 0) }) {
            // SAFETY: the descriptor is new, so nothing else owns it.
            Ok(fd) => Ok(Self { pid, pidfd: unsafe { OwnedFd::from_raw_fd(fd as i32) } }),
            Err(error @ (Errno::ENOSYS | Errno::EPERM | Errno::EMFILE | Errno::ENFILE)) => {
                bail!("cannot open process {pid}: pidfd_open: {error}. The tool needs Linux 5.6 or later")
            }
            Err(_) => match Thread::read(format!("/proc/{pid}").into()).and_then(|it| it.number("Tgid", 0)) {
                Some(owner) if owner != u64::from(pid) => {
                    bail!("{pid} is a thread of process {owner}. Give the process id, {owner}")
                }
                _ => bail!("no such process: {pid}. Look up the id with `pgrep -a NAME`"),
            },
        }
    }

    pub fn has_exited(&self) -> bool {
        matches!(first_ready(&[self.as_fd()], Some(Instant::now())), Ok(Some(_)))
    }

    /// The live threads, the main thread first.
    pub fn threads(&self) -> impl Iterator<Item = Thread> + use<> {
        let entries = fs::read_dir(format!("/proc/{}/task", self.pid)).into_iter().flatten().flatten();
        entries.filter_map(|entry| Thread::read(entry.path())).filter(|it| !matches!(it.state(), 'Z' | 'X'))
    }

    pub fn children(&self) -> impl Iterator<Item = Self> + use<> {
        let lists = self.threads().filter_map(|thread| read_text(&thread.folder.join("children")).ok());
        let pids: Vec<u32> = lists.collect::<String>().split_whitespace().flat_map(str::parse).collect();
        pids.into_iter().flat_map(Self::open)
    }

    /// A thread through which to see the process. The main thread shows nothing once it has ended.
    pub fn live_thread(&self) -> Result<Thread> {
        match self.threads().next() {
            _ if self.has_exited() => Err(self.exited()),
            Some(thread) => Ok(thread),
            None if Path::new(&format!("/proc/{}", self.pid)).exists() => Err(self.exited()),
            None => bail!("/proc does not show {self}. Run the tool as root, with /proc mounted"),
        }
    }

    pub fn exited(&self) -> anyhow::Error {
        anyhow!("{self} has exited. For the heap at exit, use `dfwmalloc-fragtool run -o FILE -- PROGRAM`")
    }

    /// Reads one of its files in `/proc`.
    pub fn read(&self, name: &str) -> Result<String> {
        let path = self.live_thread()?.folder.join(name);
        read_text(&path).map_err(|error| match error.kind() {
            ErrorKind::PermissionDenied => anyhow!(
                "no permission to inspect {self}. Run the tool as the process's user, or as root with sudo \
                 (in a container, root also needs --cap-add=SYS_PTRACE)"
            ),
            _ if self.has_exited() => self.exited(),
            _ => anyhow!("cannot read {}: {error}", path.display()),
        })
    }

    pub fn mappings(&self) -> Result<Vec<Mapping>> {
        Ok(self.read("maps")?.lines().filter_map(Mapping::parse).collect())
    }

    /// The time since it was forked.
    pub fn age(&self) -> Option<Duration> {
        const TICK_MS: u64 = 10;
        let stat = read_text(Path::new(&format!("/proc/{}/stat", self.pid))).ok()?;
        let started: u64 = stat.rsplit_once(") ")?.1.split(' ').nth(19)?.parse().ok()?;
        let now = Duration::from(clock_gettime(ClockId::CLOCK_BOOTTIME).ok()?);
        Some(now.saturating_sub(Duration::from_millis(started * TICK_MS)))
    }

    /// Sends a signal, with a value as a timer does or without one as `kill` does.
    ///
    /// `exec` resets the handler, and keeps every pending signal but a timer's. Any other would then kill.
    pub fn signal(&self, signal: i32, value: Option<u64>) -> nix::Result<()> {
        /// The kernel's `siginfo` for `SI_TIMER`. The `libc` crate cannot set these fields.
        #[repr(C)]
        struct Info {
            head: [i32; 6],
            value: u64,
            unused: [u64; 12],
        }
        let head = [signal, 0, libc::SI_TIMER, 0, 0, 0];
        let info = value.map(|value| Info { head, value, unused: [0; 12] });
        let info = info.as_ref().map_or(std::ptr::null(), std::ptr::from_ref);
        // SAFETY: `info` is null or points to the 128 bytes of a `siginfo`.
        let sent =
            unsafe { libc::syscall(libc::SYS_pidfd_send_signal, self.pidfd.as_raw_fd(), signal, info, 0) };
        Errno::result(sent).map(drop)
    }
}

/// The descriptor becomes readable when the process has exited.
impl AsFd for Process {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.pidfd.as_fd()
    }
}

impl fmt::Display for Process {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "process {}", self.pid)
    }
}

impl Mapping {
    fn parse(line: &str) -> Option<Self> {
        let mut fields = line.splitn(6, ' ');
        let (start, end) = fields.next()?.split_once('-')?;
        let access = fields.next()?.as_bytes();
        Some(Self {
            addresses: u64::from_str_radix(start, 16).ok()?..u64::from_str_radix(end, 16).ok()?,
            is_executable: access.contains(&b'x'),
            is_private_data: matches!(access, [b'r', b'w', _, b'p']),
            path: fields.nth(3).unwrap_or_default().trim_start().to_owned(),
        })
    }
}

impl Thread {
    fn read(folder: PathBuf) -> Option<Self> {
        Some(Self { status: read_text(&folder.join("status")).ok()?, folder })
    }

    /// The words after `key:` in `status`.
    pub fn words(&self, key: &str) -> SplitWhitespace<'_> {
        let line = self.status.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix(':'));
        line.unwrap_or_default().split_whitespace()
    }

    pub fn number(&self, key: &str, word: usize) -> Option<u64> {
        self.words(key).nth(word)?.parse().ok()
    }

    /// A set of signals, with signal 1 in the lowest bit.
    pub fn signals(&self, key: &str) -> Option<u64> {
        u64::from_str_radix(self.words(key).next()?, 16).ok()
    }

    /// The letter that `ps` shows.
    pub fn state(&self) -> char {
        self.words("State").next().and_then(|word| word.chars().next()).unwrap_or('X')
    }
}

/// Names in `/proc` need not be UTF-8.
fn read_text(path: &Path) -> io::Result<String> {
    Ok(String::from_utf8_lossy(&fs::read(path)?).into_owned())
}
