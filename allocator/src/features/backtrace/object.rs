//! A loaded executable or library, as its program headers describe it.

use core::ops::Range;

use libc::Elf64_Phdr;

use super::cursor::Cursor;

const NT_GNU_BUILD_ID: u32 = 3;
const DT_FLAGS_1: u64 = 0x6fff_fffb;
const DF_1_INITFIRST: u64 = 0x20;

/// It is valid while the object stays loaded, as one does whose code is in our call stack.
#[derive(Clone, Copy)]
pub struct Loaded {
    pub bias: usize,
    /// As the loader knows it: maybe relative, and empty for the executable.
    pub name: &'static [u8],
    pub(super) headers: &'static [Elf64_Phdr],
    /// It is known to have come with the program, so it is never unloaded.
    pub is_permanent: bool,
}

impl Loaded {
    fn of_type(&self, kind: u32) -> impl Iterator<Item = &'static Elf64_Phdr> {
        self.headers.iter().filter(move |header| header.p_type == kind)
    }

    fn range_of(&self, header: &Elf64_Phdr) -> Range<usize> {
        let start = self.bias.wrapping_add(header.p_vaddr as usize);
        start..start.saturating_add(header.p_memsz as usize)
    }

    pub fn holds(&self, address: usize) -> bool {
        self.of_type(libc::PT_LOAD).any(|header| self.range_of(header).contains(&address))
    }

    /// From the start of its first segment to the end of its last.
    pub fn extent(&self) -> Range<usize> {
        let ranges = self.of_type(libc::PT_LOAD).map(|header| self.range_of(header));
        ranges.reduce(|all, next| all.start.min(next.start)..all.end.max(next.end)).unwrap_or(0..0)
    }

    /// Reads from an address to the end of its segment, if that is readable.
    pub fn read_from(&self, address: usize) -> Option<Cursor> {
        let readable = self.of_type(libc::PT_LOAD).filter(|header| header.p_flags & libc::PF_R != 0);
        let end = readable.map(|header| self.range_of(header)).find(|range| range.contains(&address))?.end;
        // SAFETY: the loader has mapped the segment for reading.
        Some(Cursor(unsafe { core::slice::from_raw_parts(address as *const u8, end - address) }))
    }

    fn contents(&self, header: &Elf64_Phdr) -> Option<Cursor> {
        let range = self.range_of(header);
        self.read_from(range.start)?.take(range.len()).map(Cursor)
    }

    /// The section `.eh_frame_hdr`.
    pub fn frame_index(&self) -> Option<Cursor> {
        self.contents(self.of_type(libc::PT_GNU_EH_FRAME).next()?)
    }

    pub fn build_id(&self) -> &'static [u8] {
        let search = |header: &Elf64_Phdr| {
            let (mut notes, align) = (self.contents(header)?, if header.p_align == 8 { 8 } else { 4 });
            loop {
                let (name_size, size, kind) = (notes.u32()?, notes.u32()?, notes.u32()?);
                let name = notes.take(name_size as usize)?;
                notes.align(align)?;
                let value = notes.take(size as usize)?;
                if kind == NT_GNU_BUILD_ID && name == b"GNU\0" {
                    return Some(value);
                }
                notes.align(align)?;
            }
        };
        self.of_type(libc::PT_NOTE).find_map(search).unwrap_or_default()
    }

    /// Whether it is linked with `-z initfirst`.
    pub fn starts_first(&self) -> bool {
        let flags = || {
            let mut entries = self.contents(self.of_type(libc::PT_DYNAMIC).next()?)?;
            core::iter::from_fn(|| Some((entries.u64()?, entries.u64()?))).find(|&(tag, _)| tag == DT_FLAGS_1)
        };
        flags().is_some_and(|(_, flags)| flags & DF_1_INITFIRST != 0)
    }
}
