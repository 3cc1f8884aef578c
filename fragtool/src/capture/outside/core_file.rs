//! A core file, from the kernel or from `gcore`.

use std::collections::HashSet;
use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use dfwmalloc::inspect::{PAGE, Source, THREAD_NAME_SIZE};
use dfwmalloc_protocol::writer::Writer;
use nix::unistd::{Whence, lseek};
use object::elf::{EM_X86_64, ET_CORE, FileHeader64, NT_FILE, NT_PRPSINFO, NT_PRSTATUS, PF_W, PT_LOAD};
use object::read::elf::{FileHeader, Note, ProgramHeader};
use object::{LittleEndian as Little, ReadCache};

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
    is_writable: bool,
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
    /// The starts of the mappings that came from files.
    file_starts: HashSet<u64>,
}

struct Core {
    file: File,
    modified: i64,
    /// In address order.
    segments: Vec<Segment>,
    notes: Notes,
    deadline: Instant,
}

pub fn dump(path: &Path, timeout: Duration) -> Result<Vec<u8>> {
    let mut core = Core::open(path, Instant::now() + timeout)?;
    let data = core
        .segments
        .iter()
        .filter(|it| it.is_writable && core.notes.file_starts.contains(&it.addresses.start));
    let data: Vec<_> = data.map(|segment| segment.addresses.clone()).collect();
    let description = super::locate(&mut core, &data)?;
    ensure!(!core.has_given_up(), "the file could not be searched in time. Raise --timeout");
    let description = description.context(
        "it holds no DFWMalloc heap that can be inspected. Run the program on libdfwmalloc-fragtool.so, and \
         leave bit 0 of its coredump_filter set",
    )?;
    super::walk(&description, &mut core)
}

impl Core {
    fn open(path: &Path, deadline: Instant) -> Result<Self> {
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

        let (mut segments, mut notes) = (Vec::new(), Notes::default());
        for segment in header.context(NOT_A_CORE)?.program_headers(Little, data).ok().context(CUT_SHORT)? {
            let (start, (offset, size)) = (segment.p_vaddr(Little), segment.file_range(Little));
            ensure!(
                size == 0 || offset.checked_add(size).is_some_and(|end| end <= metadata.len()),
                CUT_SHORT
            );
            if segment.p_type(Little) == PT_LOAD && size > 0 {
                let is_writable = segment.p_flags(Little) & PF_W != 0;
                segments.push(Segment { addresses: start..start.saturating_add(size), offset, is_writable });
            }
            for note in segment.notes(Little, data).ok().flatten().into_iter().flatten().map_while(Result::ok)
            {
                notes.add(&note);
            }
        }
        segments.sort_by_key(|segment| segment.addresses.start);
        let mut core = Self { file, modified: metadata.mtime(), segments, notes, deadline };
        core.adopt_own_ids();
        Ok(core)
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
        let (mut first_word, mut id) = ([0; 8], [0; 4]);
        // The ABI has a thread's control block begin with its own address.
        let is_sound = self.read(thread_pointer, &mut first_word)
            && u64::from_le_bytes(first_word) == thread_pointer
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
            // A count and the page size, then the start, end and offset of each mapping.
            (b"CORE", NT_FILE) => {
                let mut words = body.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word));
                let count = words.next().unwrap_or(0);
                self.file_starts.extend(words.skip(1).step_by(3).take(count as usize));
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
