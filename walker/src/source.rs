//! "Read this memory": the one way in which any heap reader sees a process.

use core::ops::Range;

use dfwmalloc_protocol::writer::Writer;

/// Bytes in a page.
pub const PAGE: u64 = 4096;
/// A program's addresses lie below this.
pub const ADDRESS_LIMIT: u64 = 1 << 47;
/// Room for the name of a thread.
pub const THREAD_NAME_SIZE: usize = 64;

/// The memory of a process: this one, another one, one in a core file, or one made up by a test.
pub trait Source {
    /// Fills `bytes` from `address` on, and returns whether it could. In a live process this brings a page
    /// back from swap, so a reader of much memory asks for [`resident`](Self::resident) pages first.
    fn read(&mut self, address: u64, bytes: &mut [u8]) -> bool;

    /// Calls `mark` with the runs of resident pages among `pages`. Pages are numbered from address 0.
    fn resident(&mut self, pages: Range<u64>, mark: &mut dyn FnMut(Range<u64>));

    /// Calls `mark` with the runs of pages that are in swap.
    fn swapped(&mut self, _pages: Range<u64>, _mark: &mut dyn FnMut(Range<u64>)) {}

    /// The eight bytes at `address`.
    fn word(&mut self, address: u64) -> Option<u64> {
        let mut bytes = [0; 8];
        self.read(address, &mut bytes).then(|| u64::from_le_bytes(bytes))
    }

    /// Writes the notes on the process, such as `pid` and `method`. It may use `buffer` as it likes.
    fn describe(&mut self, _writer: &mut Writer, _buffer: &mut [u8]) {}

    /// The name of a thread, or `None` if the process has no such thread.
    fn thread_name<'a>(&mut self, _thread: u32, _buffer: &'a mut [u8; THREAD_NAME_SIZE]) -> Option<&'a [u8]> {
        None
    }

    /// Whether the dump should have the rows of this arena.
    fn shows_arena(&self, _number: u64) -> bool {
        true
    }

    /// The process's monotonic clock, if it can be read.
    fn milliseconds(&mut self) -> Option<u64> {
        None
    }

    /// Whether the walk should stop, leaving the dump with no end line.
    fn has_given_up(&mut self) -> bool {
        false
    }
}

/// Memory for tests: pieces of bytes, each with its address. All of it is resident, and a read lies in one piece.
pub struct Pieces<'a, B>(pub &'a [(u64, B)]);

impl<B: AsRef<[u8]>> Source for Pieces<'_, B> {
    fn read(&mut self, address: u64, bytes: &mut [u8]) -> bool {
        let found = self.0.iter().find_map(|(start, piece)| {
            piece.as_ref().get(address.checked_sub(*start)? as usize..)?.get(..bytes.len())
        });
        found.map(|found| bytes.copy_from_slice(found)).is_some()
    }

    fn resident(&mut self, pages: Range<u64>, mark: &mut dyn FnMut(Range<u64>)) {
        for (start, piece) in self.0 {
            let end = (start + piece.as_ref().len() as u64).div_ceil(PAGE);
            let common = pages.start.max(start / PAGE)..pages.end.min(end);
            if !common.is_empty() {
                mark(common);
            }
        }
    }
}

/// A mapping of a process. `P` is its path, which is empty or in brackets if it has no file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Area<P> {
    /// Where it lies.
    pub addresses: Range<u64>,
    /// Readable, writable and not shared.
    pub is_private_data: bool,
    /// Whether it holds code.
    pub is_executable: bool,
    /// As in `/proc/PID/maps`.
    pub path: P,
}
