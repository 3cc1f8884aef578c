//! How much of a range the program has touched, from the process's own files in `/proc`. `mincore` would be quicker,
//! but systemd's usual system-call filter kills a process that calls it.

use core::ffi::CStr;
use core::ops::Range;

use super::PAGE_SIZE;
use super::descriptor::Descriptor;

/// Small, because this runs on the program's thread stack.
const BYTES_IN_A_READ: usize = 1024;
const PAGE_MAP_ENTRY: usize = size_of::<u64>();
/// In the last byte of an entry.
const PRESENT_OR_SWAPPED: u8 = 3 << 6;
/// How many pages stand for a range whose contents are looked at.
const PAGES_PROBED: usize = 8;

/// The bytes in pages that have memory behind them; none if the process may not read its page map.
pub fn present_bytes(addresses: Range<usize>) -> usize {
    let entries = addresses.start / PAGE_SIZE * PAGE_MAP_ENTRY..addresses.end / PAGE_SIZE * PAGE_MAP_ENTRY;
    count_in(c"/proc/self/pagemap", |read| {
        let mut present = 0;
        read(entries.clone(), &mut |part| {
            let flags = part.iter().skip(PAGE_MAP_ENTRY - 1).step_by(PAGE_MAP_ENTRY);
            present += flags.filter(|&flags| flags & PRESENT_OR_SWAPPED != 0).count();
            true
        });
        present * PAGE_SIZE
    })
}

/// About how many bytes are in pages that hold anything but zeros. That tells on huge pages too, which are present
/// whole. The kernel does the reading, because the program may have protected its pages.
pub fn written_bytes(addresses: Range<usize>) -> usize {
    // Reading an absent page would map one.
    if present_bytes(addresses.clone()) < addresses.len() {
        return 0;
    }
    // An odd step does not fall in with buffers whose size is a power of two.
    let step = ((addresses.len() / PAGE_SIZE / PAGES_PROBED).saturating_sub(1) | 1) * PAGE_SIZE;
    let pages = addresses.clone().step_by(step).skip(1).take(PAGES_PROBED);
    count_in(c"/proc/self/mem", |read| {
        let is_written = |&page: &usize| {
            let mut bits = 0;
            read(page..page + PAGE_SIZE, &mut |part| {
                bits = part.iter().fold(0, |bits, byte| bits | byte);
                bits == 0
            });
            bits != 0
        };
        pages.filter(is_written).count() * addresses.len() / PAGES_PROBED
    })
}

/// Passes on a range of a file in parts, for as long as the visitor returns true.
type Reader<'a> = &'a mut dyn FnMut(Range<usize>, &mut dyn FnMut(&[u8]) -> bool);

/// The file is not kept open, because programs close what they do not know.
fn count_in(path: &CStr, count: impl FnOnce(Reader) -> usize) -> usize {
    let Ok(file) = Descriptor::open(path, libc::O_RDONLY) else { return 0 };
    let mut buffer = [0; BYTES_IN_A_READ];
    let counted = count(&mut |range, visit| {
        range.clone().step_by(BYTES_IN_A_READ).all(|offset| {
            let part = &mut buffer[..BYTES_IN_A_READ.min(range.end - offset)];
            file.read_at(offset, part).is_ok_and(|part| visit(part))
        });
    });
    // No copy of the program's data stays behind.
    buffer.fill(0);
    core::hint::black_box(&buffer);
    file.close();
    counted
}
