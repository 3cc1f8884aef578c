//! A core file, from the kernel or from `gcore`.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use dfwmalloc_program::Area;
use dfwmalloc_protocol::writer::Writer;
use dfwmalloc_walker::{PAGE, Source, THREAD_NAME_SIZE};
use nix::unistd::{Whence, lseek};
use object::elf::{EM_X86_64, ET_CORE, FileHeader64, NT_FILE, NT_PRPSINFO, NT_PRSTATUS, PF_W, PF_X, PT_LOAD};
use object::read::elf::{FileHeader, Note, ProgramHeader};
use object::{LittleEndian as Little, ReadCache};

use super::subject::Subject;
use crate::process::in_root::open_file;

const NOT_A_CORE: &str = "it is not a core file of an x86-64 process. If it is compressed, unpack it first, \
                          as `coredumpctl dump -o FILE` does";
const CUT_SHORT: &str =
    "the file is cut short. Make it again, with `ulimit -c unlimited` and room on the disk";

// Offsets in `struct elf_prstatus` and `struct elf_prpsinfo`.
const THREAD_ID: usize = 32;
const THREAD_POINTER: usize = 280;
const PROCESS_ID: usize = 24;
const COMMAND: Range<usize> = 56..136;

/// Where glibc keeps a thread's id, from the thread pointer: `tid` in `struct pthread`.
const OWN_THREAD_ID: u64 = 0x2d0;
/// The kernel's `PID_MAX_LIMIT`.
const HIGHEST_THREAD_ID: u32 = 1 << 22;

/// Memory that the file holds.
struct Segment {
    addresses: Range<u64>,
    offset: u64,
}

#[derive(Clone, Copy)]
struct Thread {
    id: u32,
    pointer: u64,
}

#[derive(Default)]
struct Notes {
    pid: Option<u32>,
    command: Vec<u8>,
    threads: Vec<Thread>,
    /// The mappings that came from files.
    files: Vec<(Range<u64>, String)>,
}

pub struct Core {
    file: File,
    modified: i64,
    /// In address order.
    segments: Vec<Segment>,
    areas: Vec<Area>,
    notes: Notes,
    deadline: Instant,
}

impl Core {
    pub fn open(path: &Path, deadline: Instant) -> Result<Self> {
        let path = if path == Path::new("-") { Path::new("/dev/stdin") } else { path };
        // Before opening, which would wait for the writer of a named pipe.
        let metadata = fs::metadata(path)?;
        ensure!(
            metadata.is_file(),
            "it is not a core file, but a directory, a pipe or a device. Give a regular file"
        );
        let file = File::open(path)?;
        let data = &ReadCache::new(&file);
        let header = FileHeader64::<Little>::parse(data).ok();
        let header = header.filter(|it| it.e_type(Little) == ET_CORE && it.e_machine(Little) == EM_X86_64);

        let (mut segments, mut loads, mut notes) = (Vec::new(), Vec::new(), Notes::default());
        for segment in header.context(NOT_A_CORE)?.program_headers(Little, data).ok().context(CUT_SHORT)? {
            let (start, (offset, size)) = (segment.p_vaddr(Little), segment.file_range(Little));
            ensure!(
                size == 0 || offset.checked_add(size).is_some_and(|end| end <= metadata.len()),
                CUT_SHORT
            );
            if segment.p_type(Little) == PT_LOAD {
                loads.push((start..start.saturating_add(segment.p_memsz(Little)), segment.p_flags(Little)));
                segments.extend(
                    (size > 0).then(|| Segment { addresses: start..start.saturating_add(size), offset }),
                );
            }
            for note in segment.notes(Little, data).ok().flatten().into_iter().flatten().map_while(Result::ok)
            {
                notes.add(&note);
            }
        }
        segments.sort_by_key(|segment| segment.addresses.start);
        let areas = areas(loads, std::mem::take(&mut notes.files));
        let mut core = Self { file, modified: metadata.mtime(), segments, areas, notes, deadline };
        core.adopt_own_ids();
        Ok(core)
    }

    /// Lends it to `read`.
    pub fn inspect<T>(mut self, read: impl FnOnce(&mut Subject) -> Result<T>) -> Result<T> {
        let areas = std::mem::take(&mut self.areas);
        // The kernel maps the executable below everything else.
        let executable =
            areas.iter().map(|area| &*area.path).find(|path| !path.is_empty()).unwrap_or_default();
        let thread_pointers = Vec::from_iter(self.notes.threads.iter().map(|thread| thread.pointer));
        let open = |path: &str| open_file(File::open("/").ok()?, path.as_ref());
        read(&mut Subject {
            source: &mut self,
            areas: &areas,
            files: dfwmalloc_program::Files { open: &open, may_have_changed: true },
            executable,
            process: None,
            thread_pointers: &thread_pointers,
            closed: None,
            is_quiet: false,
        })
    }

    /// `gcore` records the ids of its own PID namespace, and the heap those of the process's.
    fn adopt_own_ids(&mut self) {
        let recorded_pid = self.notes.pid;
        for index in 0..self.notes.threads.len() {
            let Thread { id, pointer } = self.notes.threads[index];
            let Some(own_id) = self.own_id(pointer) else { continue };
            self.notes.threads[index].id = own_id;
            if recorded_pid == Some(id) {
                self.notes.pid = Some(own_id);
            }
        }
    }

    /// The id that a thread knows itself by. None for one that the C library did not start.
    fn own_id(&mut self, thread_pointer: u64) -> Option<u32> {
        let mut id = [0; 4];
        // The ABI has a thread's control block begin with its own address.
        let is_sound = self.word(thread_pointer) == Some(thread_pointer)
            && self.read(thread_pointer.checked_add(OWN_THREAD_ID)?, &mut id);
        Some(u32::from_le_bytes(id)).filter(|id| is_sound && (1..=HIGHEST_THREAD_ID).contains(id))
    }

    /// The parts of `addresses` that the file holds, each with its offset there.
    fn parts(&self, addresses: Range<u64>) -> impl Iterator<Item = (Range<u64>, u64)> {
        let first = self.segments.partition_point(|segment| segment.addresses.end <= addresses.start);
        let near =
            self.segments[first..].iter().take_while(move |segment| segment.addresses.start < addresses.end);
        near.filter_map(move |segment| {
            let part = addresses.start.max(segment.addresses.start)..addresses.end.min(segment.addresses.end);
            let offset = segment.offset + (part.start - segment.addresses.start);
            (!part.is_empty()).then_some((part, offset))
        })
    }

    fn mark_written_pages(&self, part: Range<u64>, offset: u64, mark: &mut dyn FnMut(Range<u64>)) {
        let length = part.end - part.start;
        // Holes need no reading. Where the file system cannot tell, all of the file is data.
        if lseek(&self.file, offset as i64, Whence::SeekData).is_ok_and(|data| data as u64 >= offset + length)
        {
            return;
        }
        let mut buffer = vec![0; length.min(64 * PAGE) as usize];
        for done in (0..length).step_by(buffer.len()) {
            let bytes = &mut buffer[..(length - done).min(64 * PAGE) as usize];
            if self.file.read_exact_at(bytes, offset + done).is_ok() {
                let pages = ((part.start + done) / PAGE..).zip(bytes.chunks(PAGE as usize));
                pages
                    .filter(|(_, bytes)| *bytes != [0; PAGE as usize])
                    .for_each(|(page, _)| mark(page..page + 1));
            }
        }
    }
}

/// The mappings, from the segments with their flags and the list of files.
fn areas(loads: Vec<(Range<u64>, u32)>, files: Vec<(Range<u64>, String)>) -> Vec<Area> {
    let mut areas = BTreeMap::new();
    // `gcore` leaves out the mappings of files that were never written to, and those may be code.
    for (addresses, path) in files {
        areas.insert(addresses.start, Area { addresses, is_private_data: false, is_executable: true, path });
    }
    for (addresses, flags) in loads {
        let anonymous = Area { addresses, is_private_data: false, is_executable: false, path: String::new() };
        let area = areas.entry(anonymous.addresses.start).or_insert(anonymous);
        (area.is_private_data, area.is_executable) = (flags & PF_W != 0, flags & PF_X != 0);
    }
    let mut areas: Vec<_> = areas.into_values().filter(|area| !area.addresses.is_empty()).collect();
    areas.dedup_by(|later, earlier| later.addresses.start < earlier.addresses.end);
    areas
}

impl Notes {
    fn add(&mut self, note: &Note<FileHeader64<Little>>) {
        let body = note.desc();
        let id_at = |offset: usize| Some(u32::from_le_bytes(*body.get(offset..)?.first_chunk()?));
        match (note.name(), note.n_type(Little)) {
            (b"CORE", NT_PRSTATUS) => {
                let pointer = body.get(THREAD_POINTER..).and_then(<[u8]>::first_chunk);
                let pointer = pointer.map_or(0, |bytes| u64::from_le_bytes(*bytes));
                self.threads.extend(id_at(THREAD_ID).map(|id| Thread { id, pointer }));
            }
            (b"CORE", NT_PRPSINFO) => {
                self.pid = id_at(PROCESS_ID);
                self.command =
                    body.get(COMMAND).into_iter().flatten().copied().take_while(|byte| *byte != 0).collect();
            }
            // A count and the page size, then the start, end and offset of each mapping, then their paths.
            (b"CORE", NT_FILE) => {
                let words = body.as_chunks::<8>().0;
                let word = |index: usize| words.get(index).map_or(0, |word| u64::from_le_bytes(*word));
                let count = (word(0) as usize).min(words.len().saturating_sub(2) / 3);
                let paths = body.get(16 + 24 * count..).unwrap_or_default().split(|byte| *byte == 0);
                self.files.extend((0..count).zip(paths).map(|(index, path)| {
                    (word(2 + 3 * index)..word(3 + 3 * index), String::from_utf8_lossy(path).into_owned())
                }));
            }
            _ => {}
        }
    }
}

impl Source for Core {
    fn read(&mut self, address: u64, bytes: &mut [u8]) -> bool {
        let (mut next, end) = (address, address.saturating_add(bytes.len() as u64));
        for (part, offset) in self.parts(address..end) {
            let into = &mut bytes[(part.start - address) as usize..(part.end - address) as usize];
            if part.start != next || self.file.read_exact_at(into, offset).is_err() {
                return false;
            }
            next = part.end;
        }
        next - address == bytes.len() as u64 && !self.has_given_up()
    }

    /// A core does not record residency. A page that holds anything but zeros must have been resident or in swap.
    fn resident(&mut self, pages: Range<u64>, mark: &mut dyn FnMut(Range<u64>)) {
        let started = Instant::now();
        for (part, offset) in self.parts(pages.start * PAGE..pages.end * PAGE) {
            self.mark_written_pages(part, offset, mark);
        }
        // The timeout is for damaged metadata, not for large files on slow disks.
        self.deadline += started.elapsed();
    }

    fn describe(&mut self, writer: &mut Writer, _: &mut [u8]) {
        if let Some(pid) = self.notes.pid {
            writer.note("pid").number(pid.into());
            writer.note("command").text(self.notes.command.trim_ascii_end());
        }
        writer.note("time").time(self.modified.max(0) as u64);
        writer.note("method").text(b"core");
        writer.note("residency").text(b"estimated");
    }

    fn thread_name<'a>(&mut self, thread: u32, _: &'a mut [u8; THREAD_NAME_SIZE]) -> Option<&'a [u8]> {
        self.notes.threads.iter().any(|it| it.id == thread).then_some(b"")
    }

    fn has_given_up(&mut self) -> bool {
        Instant::now() >= self.deadline
    }
}
