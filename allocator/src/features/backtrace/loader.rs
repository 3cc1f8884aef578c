//! Asks the dynamic loader which object holds an address.

use core::ffi::{CStr, c_char, c_int, c_void};
use core::ops::Range;

use libc::{Elf64_Ehdr, Elf64_Phdr, dl_phdr_info};

use super::cursor::Cursor;
use crate::os::PAGE_SIZE;

const NT_GNU_BUILD_ID: u32 = 3;
const DT_FLAGS_1: u64 = 0x6fff_fffb;
const DF_1_INITFIRST: u64 = 0x20;

/// An executable or library. It is valid while it stays loaded, as one does whose code is on our stack.
#[derive(Clone, Copy)]
pub struct Loaded {
    pub bias: usize,
    /// As the loader knows it: maybe relative, and empty for the executable.
    pub name: &'static [u8],
    headers: &'static [Elf64_Phdr],
}

/// glibc's `struct dl_find_object`.
#[repr(C)]
struct Found {
    flags: u64,
    start: usize,
    end: usize,
    link_map: *const LinkMap,
    rest: [usize; 8],
}

/// The public start of `struct link_map`.
#[repr(C)]
struct LinkMap {
    bias: usize,
    name: *const c_char,
}

type FindObject = unsafe extern "C" fn(usize, *mut Found) -> c_int;

/// The object that holds an address.
pub fn find(address: usize) -> Option<Loaded> {
    let entry: usize;
    // SAFETY: reads an entry of the global offset table, which is null before glibc 2.35.
    let find_object = unsafe {
        core::arch::asm!(".weak _dl_find_object", "mov {}, qword ptr [rip + _dl_find_object@GOTPCREL]",
            out(reg) entry, options(pure, nomem, nostack, preserves_flags));
        core::mem::transmute::<usize, Option<FindObject>>(entry)
    };
    match find_object {
        Some(find_object) => find_without_lock(find_object, address),
        None => find_with_lock(address),
    }
}

fn find_without_lock(find_object: FindObject, address: usize) -> Option<Loaded> {
    let mut found = Found { flags: 0, start: 0, end: 0, link_map: core::ptr::null(), rest: [0; 8] };
    // SAFETY: on success the loader describes a loaded object, whose first page is mapped. The kernel
    // passes the executable's program headers, which lie outside the range found if it has gaps.
    unsafe {
        if find_object(address, &mut found) != 0 {
            return None;
        }
        let LinkMap { bias, name } = *found.link_map;
        let name = CStr::from_ptr(name).to_bytes();
        let (first, count) = if name.is_empty() {
            (libc::getauxval(libc::AT_PHDR) as usize, libc::getauxval(libc::AT_PHNUM) as usize)
        } else {
            let file = &*(found.start as *const Elf64_Ehdr);
            let (offset, count) = (file.e_phoff as usize, usize::from(file.e_phnum));
            let fits = offset.saturating_add(count * size_of::<Elf64_Phdr>()) <= PAGE_SIZE;
            (file.e_ident.starts_with(b"\x7fELF") && fits).then_some((found.start + offset, count))?
        };
        let headers = core::slice::from_raw_parts(first as *const Elf64_Phdr, count);
        Some(Loaded { bias, name, headers }).filter(|object| object.holds(address))
    }
}

/// The only way before glibc 2.35. It takes the loader's lock, which is recursive.
pub(super) fn find_with_lock(address: usize) -> Option<Loaded> {
    unsafe extern "C" fn visit(info: *mut dl_phdr_info, _: usize, search: *mut c_void) -> c_int {
        // SAFETY: the loader describes a loaded object, and passes on our pointer.
        let (object, (address, found)) = unsafe {
            let headers = core::slice::from_raw_parts((*info).dlpi_phdr, (*info).dlpi_phnum.into());
            let name = CStr::from_ptr((*info).dlpi_name).to_bytes();
            (Loaded { bias: (*info).dlpi_addr as usize, name, headers }, &mut *search.cast::<(usize, _)>())
        };
        *found = object.holds(*address).then_some(object);
        found.is_some().into()
    }
    let mut search: (usize, Option<Loaded>) = (address, None);
    // SAFETY: `visit` gets the pointer to `search`, which outlives the call.
    unsafe { libc::dl_iterate_phdr(Some(visit), (&raw mut search).cast()) };
    search.1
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
