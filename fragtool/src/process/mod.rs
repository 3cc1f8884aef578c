//! A running process: what `/proc` says of it, and a handle that outlives the reuse of its id.

mod deleted;
mod handle;
pub mod in_root;
pub mod pagemap;
mod permission;

use std::io::{self, ErrorKind};
use std::os::fd::BorrowedFd;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{fmt, fs};

use anyhow::{Context, Result, anyhow, bail};
use dfwmalloc_program::Area;
use nix::errno::Errno;
use nix::time::{ClockId, clock_gettime};
use procfs::FromRead;
use procfs::process::{MMPermissions, MMapPath, MemoryMap, MemoryMaps, Stat, Status};

pub use handle::Event;
use handle::Handle;

/// `procfs` takes every path that starts so for System V shared memory, and panics if the rest is short.
const SYSTEM_V: &str = "/SYSV";
const SYSTEM_V_DISGUISED: &str = "/./SYSV";

pub struct Process {
    pid: u32,
    handle: Handle,
}

/// The `status` file of a thread, and the folder that it is in.
pub struct Thread {
    pub folder: PathBuf,
    pub status: Status,
}

impl Process {
    pub fn open(pid: u32) -> Result<Self> {
        let owner = Thread::read(format!("/proc/{pid}").into()).map(|it| it.status.tgid.unsigned_abs());
        if let Some(owner) = owner.filter(|owner| *owner != pid) {
            bail!("{pid} is a thread of process {owner}. Give the process id, {owner}");
        }
        match Handle::open(pid) {
            Ok(handle) => Ok(Self { pid, handle }),
            Err(Errno::ESRCH | Errno::ENOENT | Errno::EINVAL) => {
                bail!("no such process: {pid}. Look up the id with `pgrep -a NAME`")
            }
            Err(error) => bail!("cannot open process {pid}: {error}"),
        }
    }

    pub fn id(&self) -> u32 {
        self.pid
    }

    pub fn has_exited(&self) -> bool {
        self.handle.has_exited()
    }

    /// Waits until the descriptor is readable, the process has exited or the deadline has come, in this order.
    pub fn wait(&self, readable: Option<BorrowedFd>, deadline: Option<Instant>) -> nix::Result<Event> {
        self.handle.wait(readable, deadline)
    }

    /// The live threads, the main thread first.
    pub fn threads(&self) -> impl Iterator<Item = Thread> + use<> {
        let entries = fs::read_dir(self.folder().join("task")).into_iter().flatten().flatten();
        entries.filter_map(|entry| Thread::read(entry.path())).filter(|it| !matches!(it.state(), 'Z' | 'X'))
    }

    pub fn children(&self) -> impl Iterator<Item = Self> + use<> {
        let parent = procfs::process::Process::new(self.pid as i32);
        let threads = parent.and_then(|it| it.tasks()).into_iter().flatten().flatten();
        let lists: Vec<_> = threads.filter_map(|thread| thread.children().ok()).collect();
        let mut pids = lists.concat();
        // A kernel may be built without those lists.
        if lists.is_empty() {
            let all = procfs::process::all_processes().into_iter().flatten().flat_map(|it| it?.stat());
            pids.extend(all.filter(|it| it.ppid.unsigned_abs() == self.pid).map(|it| it.pid.unsigned_abs()));
        }
        pids.into_iter().flat_map(Self::open)
    }

    /// A thread through which to see the process. The main thread shows nothing once it has ended.
    pub fn live_thread(&self) -> Result<Thread> {
        match self.threads().next() {
            _ if self.has_exited() => Err(self.exited()),
            Some(thread) => Ok(thread),
            None => match read_text(&self.folder().join("status")) {
                Ok(text) => {
                    parse::<Status>(&text)
                        .with_context(|| format!("cannot understand the status of {self}"))?;
                    Err(self.exited())
                }
                Err(_) if self.has_exited() => Err(self.exited()),
                Err(_) => bail!("/proc does not show {self}. Run the tool as root, with /proc mounted"),
            },
        }
    }

    pub fn exited(&self) -> anyhow::Error {
        anyhow!("{self} has exited. For the heap at exit, use `dfwmalloc-fragtool run -o FILE -- PROGRAM`")
    }

    /// Reads one of its files in `/proc`.
    pub fn read(&self, name: &str) -> Result<String> {
        let path = self.live_thread()?.folder.join(name);
        read_text(&path).map_err(|error| match error.kind() {
            ErrorKind::PermissionDenied => {
                anyhow!("no permission to inspect {self}. {}", self.how_to_get_permission())
            }
            _ if self.has_exited() => self.exited(),
            _ => anyhow!("cannot read {}: {error}", path.display()),
        })
    }

    /// Reads one of its files in `/proc`, as a type of `procfs`.
    pub fn parse<T: FromRead>(&self, name: &str) -> Result<T> {
        parse(&self.read(name)?).with_context(|| format!("cannot understand /proc/{}/{name}", self.pid))
    }

    /// What the user can do when the kernel refuses a look into this process. It has no last full stop.
    pub fn how_to_get_permission(&self) -> String {
        permission::advice(self.threads().next().as_ref())
    }

    pub fn mappings(&self) -> Result<Vec<Area>> {
        Ok(self.parse::<MemoryMaps>("maps")?.iter().map(area).collect())
    }

    /// A variable of the environment that it started with.
    pub fn variable(&self, name: &str) -> Option<String> {
        let environment = self.read("environ").ok()?;
        environment
            .split('\0')
            .find_map(|entry| entry.strip_prefix(name)?.strip_prefix('='))
            .map(str::to_owned)
    }

    /// The time since it was forked.
    pub fn age(&self) -> Option<Duration> {
        let ticks = Stat::from_file(self.folder().join("stat")).ok()?.starttime;
        let now = Duration::from(clock_gettime(ClockId::CLOCK_BOOTTIME).ok()?);
        Some(now.saturating_sub(Duration::from_millis(ticks * 1000 / procfs::ticks_per_second())))
    }

    /// Sends a signal with a value as a timer does, to one thread or to whichever takes it.
    pub fn signal(&self, thread: Option<&Thread>, signal: i32, value: u64) -> nix::Result<()> {
        self.handle.signal(self.pid, thread.map(|it| it.status.pid.unsigned_abs()), signal, value)
    }

    fn folder(&self) -> PathBuf {
        format!("/proc/{}", self.pid).into()
    }
}

impl fmt::Display for Process {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "process {}", self.pid)
    }
}

/// One line of `maps`.
pub fn area(map: &MemoryMap) -> Area {
    let path = match &map.pathname {
        MMapPath::Path(path) => path.to_string_lossy().replace(SYSTEM_V_DISGUISED, SYSTEM_V),
        MMapPath::Anonymous => String::new(),
        MMapPath::Heap => "[heap]".into(),
        MMapPath::Stack | MMapPath::TStack(_) => "[stack]".into(),
        MMapPath::Vdso => "[vdso]".into(),
        MMapPath::Vvar => "[vvar]".into(),
        MMapPath::Vsyscall => "[vsyscall]".into(),
        MMapPath::Rollup => "[rollup]".into(),
        MMapPath::Vsys(key) => format!("{SYSTEM_V}{key:08x} (deleted)"),
        MMapPath::Other(name) => format!("[{name}]"),
    };
    Area {
        addresses: map.address.0..map.address.1,
        is_executable: map.perms.contains(MMPermissions::EXECUTE),
        is_private_data: map
            .perms
            .contains(MMPermissions::READ | MMPermissions::WRITE | MMPermissions::PRIVATE),
        path,
    }
}

impl Thread {
    /// The thread whose folder in `/proc` this is, as it is now.
    pub fn read(folder: PathBuf) -> Option<Self> {
        Some(Self { status: parse(&read_text(&folder.join("status")).ok()?).ok()?, folder })
    }

    /// The ids of its process and of itself, in its own namespace.
    pub fn own_ids(&self) -> (u64, u64) {
        let innermost = |ids: &Option<Vec<i32>>, outermost: i32| {
            u64::from(ids.as_ref().and_then(|ids| ids.last()).unwrap_or(&outermost).unsigned_abs())
        };
        (innermost(&self.status.nstgid, self.status.tgid), innermost(&self.status.nspid, self.status.pid))
    }

    /// The letter that `ps` shows.
    pub fn state(&self) -> char {
        self.status.state.chars().next().unwrap_or('X')
    }
}

fn parse<T: FromRead>(text: &str) -> procfs::ProcResult<T> {
    T::from_read(text.replace(SYSTEM_V, SYSTEM_V_DISGUISED).as_bytes())
}

/// Names in `/proc` need not be UTF-8, which `procfs` would refuse.
fn read_text(path: &Path) -> io::Result<String> {
    Ok(String::from_utf8_lossy(&fs::read(path)?).into_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mapping_keeps_its_path_whatever_that_is() {
        let paths =
            ["", "[heap]", "[anon:a b]", "/a b (deleted)", "/SYSV", "/SYSV0000002a (deleted)", "/x/SYSV"];
        let maps = paths.map(|path| format!("1000-3000 rw-p 00000000 00:01 7      {path}\n")).concat();
        let mappings: Vec<_> = parse::<MemoryMaps>(&maps).unwrap().iter().map(area).collect();
        assert_eq!(mappings.iter().map(|it| &*it.path).collect::<Vec<_>>(), paths);
        assert!(
            mappings
                .iter()
                .all(|it| it.addresses == (0x1000..0x3000) && it.is_private_data && !it.is_executable)
        );
    }

    #[test]
    fn a_thread_whose_name_is_no_text_is_seen() {
        std::thread::spawn(|| {
            nix::sys::prctl::set_name(c"\xff:) \n").unwrap();
            let id = nix::unistd::gettid().as_raw();
            assert!(Process::open(std::process::id()).unwrap().threads().any(|it| it.status.pid == id));
        })
        .join()
        .unwrap();
    }
}
