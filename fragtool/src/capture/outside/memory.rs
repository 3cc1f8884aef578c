//! A running process, read through `/proc/PID/mem`. That neither pauses nor signals it.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::ErrorKind;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use dfwmalloc::inspect::{Description, Pagemap, Source, THREAD_NAME_SIZE, describe_process};
use dfwmalloc_protocol::writer::Writer;
use nix::time::{ClockId, clock_gettime};

use crate::process::{Mapping, Process, Thread};

pub struct Memory {
    thread: Thread,
    memory: File,
    pagemap: Pagemap,
    /// The folder of each thread, by the id that it has in its own namespace.
    threads: HashMap<u64, PathBuf>,
    deadline: Instant,
}

impl Memory {
    pub fn open(process: &Process, deadline: Instant) -> Result<Self> {
        let thread = process.live_thread()?;
        let memory = File::open(thread.folder.join("mem")).map_err(|error| match error.kind() {
            ErrorKind::PermissionDenied => {
                anyhow!("no permission to read the memory of {process}. {}", process.how_to_get_permission())
            }
            _ if process.has_exited() => process.exited(),
            _ => anyhow!("cannot read the memory of {process}: {error}"),
        })?;
        let pagemap = Pagemap::open(thread.folder.as_os_str().as_bytes());
        let pagemap = pagemap.with_context(|| format!("cannot open the pagemap of {process} in /proc"))?;
        Ok(Self { thread, memory, pagemap, threads: HashMap::new(), deadline })
    }

    /// Looks in the writable data of the program, then of our libraries, then of all others.
    pub fn locate(&mut self, mappings: &[Mapping]) -> Result<Option<Description>> {
        let program = fs::read_link(self.thread.folder.join("exe")).unwrap_or_default();
        let code = mappings.iter().filter(|mapping| mapping.is_executable && mapping.path.starts_with('/'));
        let objects: HashSet<&str> = code.map(|mapping| mapping.path.as_str()).collect();
        let mut data: Vec<_> =
            mappings.iter().filter(|it| it.is_private_data && objects.contains(&*it.path)).collect();
        data.sort_by_key(|mapping| {
            (program.as_os_str() != &*mapping.path, !mapping.path.contains("libdfwmalloc"))
        });
        super::locate(self, &data.iter().map(|mapping| mapping.addresses.clone()).collect::<Vec<_>>())
    }

    pub fn dump(mut self, process: &Process, description: &Description) -> Result<Vec<u8>> {
        self.threads = process.threads().map(|thread| (thread.own_ids().1, thread.folder)).collect();
        let dump = super::walk(description, &mut self);
        // The file reads as empty, not as an error, once the memory that it was opened on is gone.
        if self.memory.read_at(&mut [0], 0).is_ok_and(|length| length == 0) {
            bail!("{process} exited, or started another program, while its heap was being read");
        }
        dump
    }
}

impl Source for Memory {
    fn read(&mut self, address: u64, bytes: &mut [u8]) -> bool {
        !self.has_given_up() && self.memory.read_exact_at(bytes, address).is_ok()
    }

    fn resident(&mut self, pages: Range<u64>, mark: &mut dyn FnMut(Range<u64>)) {
        self.pagemap.resident(pages, mark);
    }

    fn describe(&mut self, writer: &mut Writer, buffer: &mut [u8]) {
        writer.note("pid").number(self.thread.own_ids().0);
        describe_process(self.thread.folder.as_os_str().as_bytes(), writer, buffer);
        writer.note("method").text(b"memory");
    }

    fn thread_name<'a>(&mut self, thread: u32, buffer: &'a mut [u8; THREAD_NAME_SIZE]) -> Option<&'a [u8]> {
        let file = File::open(self.threads.get(&thread.into())?.join("comm")).ok()?;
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
