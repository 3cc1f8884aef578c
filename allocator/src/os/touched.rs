//! How much of a range the program has touched, from the process's own files in `/proc`. `mincore` would be quicker,
//! but systemd's usual system-call filter kills a process that calls it.

use core::ffi::CStr;
use core::ops::Range;

use super::PAGE_SIZE;
use super::file::File;

/// Small, because this runs on the program's thread stack.
const BYTES_IN_A_READ: usize = 1024;
const PAGE_MAP: &CStr = c"/proc/self/pagemap";
const ENTRY_SIZE: usize = size_of::<u64>();
/// In the last byte of an entry.
const PRESENT_OR_SWAPPED: u8 = 3 << 6;
/// How many pages stand for a range whose contents are looked at.
const PROBES: usize = 12;

/// The bytes in pages that have memory behind them; none if the process may not read its page map.
#[inline(never)]
pub fn present_bytes(addresses: Range<usize>) -> usize {
    Reader::open(PAGE_MAP).map_or(0, |map| map.present_pages(addresses) * PAGE_SIZE)
}

/// About how many bytes are in pages that hold anything but zeros. That tells on huge pages too, which are present
/// whole. The kernel does the reading, because the program may have protected its pages.
#[inline(never)]
pub fn written_bytes(addresses: Range<usize>) -> usize {
    let Some((map, memory)) = Reader::open(PAGE_MAP).zip(Reader::open(c"/proc/self/mem")) else { return 0 };
    // Steps of the golden ratio spread evenly, and fall in with no pattern of allocations.
    let probes = (1..=PROBES).map(|probe| {
        let page = addresses.start + probe * 618 % 1000 * (addresses.len() / PAGE_SIZE) / 1000 * PAGE_SIZE;
        page..page + PAGE_SIZE
    });
    // Reading an absent page would map one.
    let is_written = |page: &Range<usize>| {
        map.present_pages(page.clone()) == 1
            && memory.any(page.clone(), &mut |part| part.iter().fold(0, |bits, byte| bits | byte) != 0)
    };
    probes.filter(is_written).count() * addresses.len() / PROBES
}

/// It is not kept open, because programs close what they do not know.
struct Reader(File);

impl Reader {
    fn open(path: &CStr) -> Option<Self> {
        File::open(path, libc::O_RDONLY).ok().map(Self)
    }

    /// Reads a range of the file in parts, until one passes the test.
    #[inline(never)]
    fn any(&self, range: Range<usize>, test: &mut dyn FnMut(&[u8]) -> bool) -> bool {
        let mut buffer = [0; BYTES_IN_A_READ];
        let has_passed = range.clone().step_by(BYTES_IN_A_READ).any(|offset| {
            let part = &mut buffer[..BYTES_IN_A_READ.min(range.end - offset)];
            test(self.0.read_at(offset as u64, part))
        });
        // No copy of the program's data stays behind.
        buffer.fill(0);
        core::hint::black_box(&buffer);
        has_passed
    }

    fn present_pages(&self, addresses: Range<usize>) -> usize {
        let mut count = 0;
        self.any(
            addresses.start / PAGE_SIZE * ENTRY_SIZE..addresses.end / PAGE_SIZE * ENTRY_SIZE,
            &mut |entries| {
                let flags = entries.iter().skip(ENTRY_SIZE - 1).step_by(ENTRY_SIZE);
                count += flags.filter(|&flags| flags & PRESENT_OR_SWAPPED != 0).count();
                false
            },
        );
        count
    }
}
