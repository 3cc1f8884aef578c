//! A loaded ELF file, read from the disk by the addresses that it has in the process.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use dfwmalloc_walker::PAGE;
use object::elf::{FileHeader64, PF_X, PT_LOAD};
use object::read::elf::{FileHeader, ProgramHeader};
use object::{LittleEndian as Little, ReadCache};

pub struct Image {
    file: File,
    segments: Vec<Segment>,
    /// Where its zeroed data ends.
    pub end: u64,
}

/// The pages of the file that one program header maps.
struct Segment {
    addresses: Range<u64>,
    offset: u64,
    is_code: bool,
}

impl Image {
    /// `start` is where the file's first mapping lies.
    pub fn new(file: File, start: u64) -> Option<Self> {
        let data = &ReadCache::new(&file);
        let headers = FileHeader64::<Little>::parse(data).ok()?.program_headers(Little, data).ok()?;
        let loaded = || headers.iter().filter(|header| header.p_type(Little) == PT_LOAD);
        let lowest = loaded().next()?.p_vaddr(Little) / PAGE * PAGE;
        let segments = loaded().map(|header| {
            let address = header.p_vaddr(Little).checked_sub(lowest)?.checked_add(start)?;
            let end = address.checked_add(header.p_filesz(Little))?.checked_next_multiple_of(PAGE)?;
            Some(Segment {
                addresses: address / PAGE * PAGE..end,
                offset: header.p_offset(Little) / PAGE * PAGE,
                is_code: header.p_flags(Little) & PF_X != 0,
            })
        });
        let segments = segments.collect::<Option<_>>()?;
        let ends = loaded().map(|header| header.p_vaddr(Little).saturating_add(header.p_memsz(Little)));
        let end = (ends.max()? - lowest).checked_add(start)?;
        Some(Self { file, segments, end })
    }

    /// Reads within one page.
    pub fn read(&self, address: u64, bytes: &mut [u8]) -> bool {
        let offset = self.segment(address).and_then(|it| it.offset.checked_add(address - it.addresses.start));
        offset.is_some_and(|offset| self.file.read_exact_at(bytes, offset).is_ok())
    }

    pub fn is_code(&self, address: u64) -> bool {
        self.segment(address).is_some_and(|segment| segment.is_code)
    }

    pub fn has_section(&self, name: &str) -> bool {
        let data = &ReadCache::new(&self.file);
        let sections = FileHeader64::<Little>::parse(data).and_then(|header| header.sections(Little, data));
        sections.is_ok_and(|sections| sections.section_by_name(Little, name.as_bytes()).is_some())
    }

    fn segment(&self, address: u64) -> Option<&Segment> {
        self.segments.iter().rfind(|segment| segment.addresses.contains(&address))
    }
}
