//! A running process, read through `/proc/PID/mem`. That neither pauses nor signals it.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{ErrorKind, Read};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, bail, ensure};
use dfwmalloc_protocol::writer::Writer;
use dfwmalloc_walker::procfs::{Pagemap, PagemapFile, describe_process};
use dfwmalloc_walker::{Source, THREAD_NAME_SIZE};
use nix::time::{ClockId, clock_gettime};
use nix::unistd::Pid;

use super::bulk;
use super::subject::Subject;
use crate::process::in_root::{open_file, regular_file};
use crate::process::{Process, Thread};

pub struct Live<'a> {
    process: &'a Process,
    thread: Thread,
    /// Or why it is closed to us, and what to do.
    memory: Result<File, String>,
    pagemap: Option<Pagemap<PageTables>>,
    /// The same file, entry by entry.
    entries: Option<File>,
    /// The folder of each thread, by the id that it has in its own namespace.
    threads: Option<HashMap<u64, PathBuf>>,
    deadline: Instant,
}

struct PageTables(File);

impl<'a> Live<'a> {
    pub fn open(process: &'a Process, deadline: Instant) -> Result<Self> {
        let thread = process.live_thread()?;
        let entries = File::open(thread.folder.join("pagemap")).ok();
        let pagemap =
            entries.as_ref().and_then(|file| Some(Pagemap::new(PageTables(file.try_clone().ok()?))));
        let memory = match File::open(thread.folder.join("mem")) {
            Ok(_) if pagemap.is_none() => Err(format!("cannot open the pagemap of {process} in /proc")),
            Ok(file) => Ok(file),
            Err(_) if process.has_exited() => return Err(process.exited()),
            Err(error) if error.kind() == ErrorKind::PermissionDenied => Err(format!(
                "no permission to read the memory of {process}. {}",
                process.how_to_get_permission()
            )),
            Err(error) => Err(format!("cannot read the memory of {process}: {error}")),
        };
        Ok(Self { process, thread, memory, pagemap, entries, threads: None, deadline })
    }

    /// Why its memory cannot be read.
    pub fn closed(&self) -> Option<&str> {
        self.memory.as_ref().err().map(String::as_str)
    }

    /// Lends it to `read`.
    pub fn inspect<T>(&mut self, is_quiet: bool, read: impl FnOnce(&mut Subject) -> Result<T>) -> Result<T> {
        let (process, folder) = (self.process, self.thread.folder.clone());
        let areas = process.mappings()?;
        ensure!(
            !areas.is_empty(),
            "{process} has no memory of its own: it is exiting, or is a kernel thread"
        );
        let executable = fs::read_link(folder.join("exe")).unwrap_or_default().to_string_lossy().into_owned();
        let open = |path: &str| match path == executable {
            true => File::open(folder.join("exe")).ok(),
            false if path.ends_with(" (deleted)") => {
                regular_file(&process.deleted_libraries().into_iter().find(|(name, _)| name == path)?.1)
            }
            false => open_file(File::open(folder.join("root")).ok()?, path.as_ref()),
        };
        let closed = self.closed().map(str::to_owned);
        read(&mut Subject {
            source: self,
            areas: &areas,
            files: dfwmalloc_program::Files { open: &open, may_have_changed: false },
            executable: &executable,
            process: Some(process),
            thread_pointers: &[],
            closed: closed.as_deref(),
            is_quiet,
        })
    }

    /// Fails if the memory that was read is no longer the process's.
    pub fn check_unchanged(&self) -> Result<()> {
        // The file reads as empty, not as an error, once the memory that it was opened on is gone.
        if self.memory.as_ref().is_ok_and(|file| file.read_at(&mut [0], 0).is_ok_and(|length| length == 0)) {
            bail!("{} exited, or started another program, while its heap was being read", self.process);
        }
        Ok(())
    }
}

impl Source for Live<'_> {
    fn read(&mut self, address: u64, bytes: &mut [u8]) -> bool {
        let has_time = !self.has_given_up();
        let (Ok(memory), Some(pagemap)) = (&self.memory, &self.entries) else { return false };
        has_time
            && bulk::Reader { thread: Pid::from_raw(self.thread.status.pid), memory, pagemap }
                .read(address, bytes)
    }

    fn resident(&mut self, pages: Range<u64>, mark: &mut dyn FnMut(Range<u64>)) {
        if let Some(pagemap) = &mut self.pagemap {
            pagemap.resident(pages, mark);
        }
    }

    fn swapped(&mut self, pages: Range<u64>, mark: &mut dyn FnMut(Range<u64>)) {
        if let Some(pagemap) = &mut self.pagemap {
            pagemap.swapped(pages, mark);
        }
    }

    fn describe(&mut self, writer: &mut Writer, buffer: &mut [u8]) {
        let mut read_file = |name: &str, mut buffer: &mut [u8]| {
            let room = buffer.len() as u64;
            let file = File::open(self.thread.folder.join(name));
            file.and_then(|file| std::io::copy(&mut file.take(room), &mut buffer)).unwrap_or(0) as usize
        };
        writer.note("pid").number(self.thread.own_ids().0);
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        describe_process(&mut read_file, now.as_secs(), writer, buffer);
        writer.note("method").text(b"memory");
    }

    fn thread_name<'a>(&mut self, thread: u32, buffer: &'a mut [u8; THREAD_NAME_SIZE]) -> Option<&'a [u8]> {
        let list = || self.process.threads().map(|thread| (thread.own_ids().1, thread.folder)).collect();
        let file =
            File::open(self.threads.get_or_insert_with(list).get(&thread.into())?.join("comm")).ok()?;
        let length = file.read_at(buffer, 0).ok()?;
        buffer[..length].strip_suffix(b"\n")
    }

    fn milliseconds(&mut self) -> Option<u64> {
        let namespace = |folder: &Path| fs::read_link(folder.join("ns/time")).ok();
        let shares_our_clock = namespace(&self.thread.folder) == namespace(Path::new("/proc/self"));
        let now = clock_gettime(ClockId::CLOCK_MONOTONIC).ok().filter(|_| shares_our_clock)?;
        Some(Duration::from(now).as_millis() as u64)
    }

    fn has_given_up(&mut self) -> bool {
        Instant::now() >= self.deadline
    }
}

impl PagemapFile for PageTables {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> usize {
        self.0.read_at(buffer, offset).unwrap_or(0)
    }

    unsafe fn ioctl(&self, request: usize, argument: usize) -> Option<usize> {
        // SAFETY: the caller vouches for the argument.
        usize::try_from(unsafe { libc::ioctl(self.0.as_raw_fd(), request as _, argument) }).ok()
    }
}
