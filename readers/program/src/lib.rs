//! Another process's memory, for readers that follow pointers into places that they know nothing of.
//!
//! A plain read would bring a page back from swap, or map a page of a file into the process. So a [`Program`]
//! reads only resident pages, and takes the rest of a loaded file from the file itself. That also serves a core,
//! which leaves out the pages of files that the process never wrote to.

#![forbid(unsafe_code)]

mod image;

use std::collections::HashMap;
use std::fs::File;
use std::ops::Range;

use dfwmalloc_walker::{PAGE, Source};

use image::Image;

/// A mapping of the process.
pub type Area = dfwmalloc_walker::Area<String>;

/// Where the files that a process has loaded can be had.
#[derive(Clone, Copy)]
pub struct Files<'a> {
    /// Opens the file that the process knows by this path.
    pub open: &'a dyn Fn(&str) -> Option<File>,
    /// Whether a path may have come to name another file unnoticed, as it may since a core was written.
    pub may_have_changed: bool,
}

impl Files<'_> {
    /// No file can be opened.
    pub const NONE: Self = Self { open: &|_| None, may_have_changed: true };
}

/// A process, live or in a core file.
pub struct Program<'a> {
    source: &'a mut dyn Source,
    areas: &'a [Area],
    files: Files<'a>,
    /// The files that have been asked for, by path.
    images: HashMap<&'a str, Option<Image>>,
}

impl<'a> Program<'a> {
    /// `areas` are in address order.
    pub fn new(source: &'a mut dyn Source, areas: &'a [Area], files: Files<'a>) -> Self {
        Self { source, areas, files, images: HashMap::new() }
    }

    /// The memory itself, for pages that are known to be resident.
    pub fn source(&mut self) -> &mut dyn Source {
        self.source
    }

    /// All mappings, in address order.
    pub fn areas(&self) -> &'a [Area] {
        self.areas
    }

    /// The mapping that holds an address.
    pub fn area_at(&self, address: u64) -> Option<&'a Area> {
        let area = self.areas.get(self.areas.partition_point(|area| area.addresses.end <= address))?;
        area.addresses.contains(&address).then_some(area)
    }

    /// Whether an address lies in private, writable memory.
    pub fn is_data(&self, address: u64) -> bool {
        self.area_at(address).is_some_and(|area| area.is_private_data)
    }

    /// Whether an address lies in a mapping of a file.
    pub fn is_in_file(&self, address: u64) -> bool {
        self.area_at(address).is_some_and(is_file)
    }

    /// The mappings of each program and library. A file of data is all one mapping, but these have their code apart.
    pub fn loaded_files(&self) -> impl Iterator<Item = &'a [Area]> + use<'a> {
        self.areas.chunk_by(|a, b| a.path == b.path).filter(|file| file.len() > 1 && is_file(&file[0]))
    }

    /// The zeroed data that follows a loaded file. The kernel joins it with whatever is mapped next, so where the file
    /// cannot be had to tell its end, this may be too much.
    pub fn zeroed_data(&mut self, file: &'a [Area]) -> Option<Range<u64>> {
        let last = file.last()?;
        let area = self.area_at(last.addresses.end).filter(|it| it.is_private_data && !is_file(it))?;
        let end = self.image(last).map_or(u64::MAX, |image| image.end);
        Some(area.addresses.start..end.clamp(area.addresses.start, area.addresses.end))
    }

    /// Whether an address lies in the code of a loaded file.
    pub fn is_code(&mut self, address: u64) -> bool {
        // A core may not say what a mapping that it leaves out was used for.
        self.area_at(address).filter(|area| is_file(area)).is_some_and(|area| {
            area.is_executable || self.image(area).is_some_and(|image| image.is_code(address))
        })
    }

    /// Whether the ELF file that a mapping comes from has a section. `None` if the file cannot be had.
    pub fn has_section(&mut self, area: &'a Area, name: &str) -> Option<bool> {
        Some(self.image(area)?.has_section(name))
    }

    /// Fills `bytes` from `address` on, and returns whether it could.
    pub fn read(&mut self, address: u64, bytes: &mut [u8]) -> bool {
        let (Some(area), Some(end)) = (self.area_at(address), address.checked_add(bytes.len() as u64)) else {
            return false;
        };
        let (pages, mut resident) = (address / PAGE..end.div_ceil(PAGE), 0);
        self.source.resident(pages.clone(), &mut |run| resident += run.end - run.start);
        if resident == pages.end - pages.start {
            return self.source.read(address, bytes);
        }
        if !is_file(area) {
            return false;
        }
        // One page may have been written to, and the next not.
        let (head, tail) = bytes.split_at_mut(bytes.len().min((PAGE - address % PAGE) as usize));
        if !tail.is_empty() {
            return self.read(address, head) && self.read(address + head.len() as u64, tail);
        }
        let mut is_in_swap = false;
        self.source.swapped(pages, &mut |_| is_in_swap = true);
        !is_in_swap && self.read_file(area, address, head)
    }

    /// The words from `address` on.
    pub fn words<const N: usize>(&mut self, address: u64) -> Option<[u64; N]> {
        let mut words = [[0; 8]; N];
        self.read(address, words.as_flattened_mut()).then(|| words.map(u64::from_le_bytes))
    }

    /// The eight bytes at `address`.
    pub fn word(&mut self, address: u64) -> Option<u64> {
        self.words(address).map(|[word]| word)
    }

    /// The C string at `address`, if it is printable UTF-8 of 1 to `limit` bytes.
    pub fn text(&mut self, mut address: u64, limit: usize) -> Option<String> {
        let (mut bytes, mut buffer) = (Vec::new(), [0; 256]);
        while bytes.len() <= limit && !bytes.contains(&0) {
            // The page after the string's last need not be there.
            let piece = &mut buffer[..(PAGE - address % PAGE).min(256) as usize];
            self.read(address, piece).then(|| bytes.extend_from_slice(piece))?;
            address += piece.len() as u64;
        }
        bytes.truncate(bytes.iter().position(|byte| *byte == 0).filter(|end| (1..=limit).contains(end))?);
        String::from_utf8(bytes).ok().filter(|text| !text.contains(char::is_control))
    }

    /// For each page of a range, whether it is resident.
    pub fn residency(&mut self, addresses: Range<u64>) -> Vec<bool> {
        let pages = addresses.start / PAGE..addresses.end.div_ceil(PAGE);
        let mut resident = vec![false; pages.end.saturating_sub(pages.start) as usize];
        let index = |page: u64| (page - pages.start) as usize;
        self.source.resident(pages.clone(), &mut |run| resident[index(run.start)..index(run.end)].fill(true));
        resident
    }

    /// Copies the resident pages of a range that starts on a page.
    pub fn copy(&mut self, addresses: Range<u64>, copy: &mut Snapshot) {
        copy.start = addresses.start / PAGE * PAGE;
        copy.resident = self.residency(addresses);
        copy.bytes.resize(copy.resident.len() * PAGE as usize, 0);
        let mut offset = 0;
        for run in copy.resident.chunk_by_mut(|a, b| a == b) {
            let bytes = &mut copy.bytes[offset..][..run.len() * PAGE as usize];
            if !(run[0] && self.source.read(copy.start + offset as u64, bytes)) {
                run.fill(false);
                bytes.fill(0);
            }
            offset += bytes.len();
        }
    }

    fn read_file(&mut self, area: &'a Area, address: u64, bytes: &mut [u8]) -> bool {
        match self.image(area) {
            Some(image) => image.read(address, bytes),
            // Of a library that was deleted or replaced, the process has the only copy. Any other file, or a
            // device, is the program's own business.
            None => self.is_library(area) && self.source.read(address, bytes),
        }
    }

    fn is_library(&self, area: &Area) -> bool {
        self.areas.iter().any(|other| other.is_executable && other.path == area.path)
    }

    fn image(&mut self, area: &'a Area) -> Option<&Image> {
        if !self.images.contains_key(&*area.path) {
            let image = self.open(&area.path);
            self.images.insert(&area.path, image);
        }
        self.images.get(&*area.path)?.as_ref()
    }

    /// The first page of an ELF file has its build id, and tells it from any other.
    fn open(&mut self, path: &str) -> Option<Image> {
        let start = self.areas.iter().find(|area| area.path == path)?.addresses.start;
        let image = Image::new((self.files.open)(path)?, start)?;
        let (mut loaded, mut stored) = (Snapshot::default(), [0; 1024]);
        self.copy(start..start.saturating_add(PAGE), &mut loaded);
        let is_same = match loaded.resident.contains(&true) {
            true => image.read(start, &mut stored) && loaded.bytes.starts_with(&stored),
            false => !self.files.may_have_changed,
        };
        is_same.then_some(image)
    }
}

/// Whether a mapping comes from a file.
pub fn is_file(area: &Area) -> bool {
    area.path.starts_with('/')
}

/// The last part of a mapping's path.
pub fn file_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path).trim_end_matches(" (deleted)")
}

/// Where the zeroed data of an ELF file ends, if its first mapping is at `start`.
pub fn loaded_end(file: File, start: u64) -> Option<u64> {
    Some(Image::new(file, start)?.end)
}

/// Whole pages of a process. Those that were not resident are zeros.
#[derive(Default)]
pub struct Snapshot {
    /// The address of the first.
    pub start: u64,
    /// Their bytes.
    pub bytes: Vec<u8>,
    /// For each, whether it was read.
    pub resident: Vec<bool>,
}

impl Snapshot {
    /// All its words, in order.
    pub fn words(&self) -> impl Iterator<Item = u64> {
        self.bytes.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word))
    }
}

/// The eight bytes at an offset.
#[inline]
pub fn word_at(bytes: &[u8], offset: usize) -> Option<u64> {
    Some(u64::from_le_bytes(*bytes.get(offset..)?.first_chunk()?))
}
