//! Which allocators a process has loaded, as far as its files tell.

use std::fs::File;

use object::elf::FileHeader64;
use object::read::elf::{FileHeader, Sym};
use object::{LittleEndian as Little, ReadCache};

use super::subject::{Subject, file_name};

pub const OURS: &str = "dfwmalloc";
pub const GLIBC: &str = "glibc";
pub const UNKNOWN: &str = "unknown";

/// Each other allocator: its name, the starts of its files' names, and a function that only it has.
const OTHERS: [(&str, &[&str], &[u8]); 4] = [
    ("jemalloc", &["libjemalloc"], b"mallctl"),
    ("tcmalloc", &["libtcmalloc"], b"tc_malloc"),
    ("mimalloc", &["libmimalloc"], b"mi_malloc"),
    ("musl", &["ld-musl-", "libc.musl-"], b"__dls2b"),
];

pub struct Allocators {
    pub has_ours: bool,
    pub has_glibc: bool,
    /// The name of an allocator that is neither.
    pub other: Option<String>,
    /// Whether the loader finds another `malloc` before that of our library.
    pub is_ours_displaced: bool,
}

impl Allocators {
    pub fn of(subject: &Subject) -> Self {
        let objects = subject.objects();
        let has_ours = objects.iter().any(|path| is_ours(path));
        let mut searched_first = preloaded(subject, &objects);
        searched_first.insert(0, subject.executable);
        let first = searched_first.iter().take_while(|path| !is_ours(path)).find_map(|path| {
            by_file_name(path).map(str::to_owned).or_else(|| by_symbols(subject.open(path)?, path))
        });
        let is_ours_displaced = has_ours && first.is_some();
        let anywhere = || objects.iter().find_map(|path| by_file_name(path)).map(str::to_owned);
        let other = match first {
            Some(name) => Some(name).filter(|name| name != GLIBC),
            None if has_ours => None,
            None => anywhere(),
        };
        Self { has_ours, has_glibc: objects.iter().any(|path| is_glibc(path)), other, is_ours_displaced }
    }

    /// The one that serves `malloc`, if the memory cannot be asked.
    pub fn likeliest(&self) -> &str {
        match &self.other {
            Some(name) => name,
            None if self.has_ours && !self.is_ours_displaced => OURS,
            None if self.has_glibc => GLIBC,
            None => UNKNOWN,
        }
    }
}

pub fn is_ours(path: &str) -> bool {
    file_name(path).starts_with("libdfwmalloc")
}

fn is_glibc(path: &str) -> bool {
    ["libc.so.6", "libc-2."].iter().any(|start| file_name(path).starts_with(start))
}

/// The loaded files that `LD_PRELOAD` names, in its order. A name there is often a link to a longer one.
fn preloaded<'a>(subject: &Subject, objects: &[&'a str]) -> Vec<&'a str> {
    let environment = subject.process.and_then(|process| process.read("environ").ok()).unwrap_or_default();
    let list =
        environment.split('\0').find_map(|entry| entry.strip_prefix("LD_PRELOAD=")).unwrap_or_default();
    let names = list.split([' ', ':']).map(file_name).filter(|name| !name.is_empty());
    names.filter_map(|name| objects.iter().copied().find(|path| file_name(path).starts_with(name))).collect()
}

fn by_file_name(path: &str) -> Option<&'static str> {
    let is_named = |starts: &[&str]| starts.iter().any(|start| file_name(path).starts_with(start));
    OTHERS.iter().find(|(_, starts, _)| is_named(starts)).map(|(name, ..)| *name)
}

/// The allocator in a file that exports `malloc`.
fn by_symbols(file: File, path: &str) -> Option<String> {
    let data = &ReadCache::new(file);
    let sections = FileHeader64::<Little>::parse(data).ok()?.sections(Little, data).ok()?;
    let symbols = sections.symbols(Little, data, object::elf::SHT_DYNSYM).ok()?;
    let names = object::read::elf::SectionHeader::data(
        sections.section(symbols.string_section()).ok()?,
        Little,
        data,
    )
    .ok()?;
    let exports = |name: &[u8]| {
        let defined = symbols.iter().filter(|symbol| !symbol.is_undefined(Little));
        let mut rests = defined.filter_map(|it| names.get(it.st_name(Little) as usize..)?.strip_prefix(name));
        rests.any(|rest| rest.starts_with(b"\0"))
    };
    exports(b"malloc").then(|| match OTHERS.iter().find(|(.., function)| exports(function)) {
        Some((name, ..)) => (*name).to_owned(),
        None if is_glibc(path) => GLIBC.to_owned(),
        None => format!("the malloc in {}", file_name(path)),
    })
}
