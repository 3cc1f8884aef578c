//! Which allocators a process has loaded, as far as its files tell.

use std::ffi::CStr;
use std::fs::File;
use std::os::unix::fs::FileExt;

use dfwmalloc_glibc::is_libc as is_glibc;
use dfwmalloc_program::file_name;
use memchr::memmem;
use object::elf::FileHeader64;
use object::read::elf::{FileHeader, Sym};
use object::{LittleEndian as Little, ReadCache};

use super::subject::Subject;

pub const OURS: &str = "dfwmalloc";
pub const GLIBC: &str = "glibc";
pub const UNKNOWN: &str = "unknown";

/// An allocator whose heap this tool does not read.
struct Other {
    name: &'static str,
    /// How the names of its files start.
    files: &'static [&'static str],
    /// A function that only it exports.
    function: &'static [u8],
    /// Text in a program that has it linked in: a message of its own, or a symbol.
    marks: &'static [&'static [u8]],
}

const OTHERS: [Other; 4] = [
    Other { name: "jemalloc", files: &["libjemalloc"], function: b"mallctl", marks: &[b"<jemalloc>: "] },
    Other { name: "tcmalloc", files: &["libtcmalloc"], function: b"tc_malloc", marks: &[b"MALLOC:   %12"] },
    Other {
        name: "mimalloc",
        files: &["libmimalloc"],
        function: b"mi_malloc",
        marks: &[b"mimalloc: warning: "],
    },
    Other {
        name: "musl",
        files: &["ld-musl-", "libc.musl-"],
        function: b"__dls2b",
        marks: &[b"No error information\0", b"\0__malloc_context\0"],
    },
];
/// How much of a file is searched for text.
const SEARCH_LIMIT: u64 = 256 << 20;

pub struct Allocators {
    pub has_ours: bool,
    pub has_glibc: bool,
    /// The name of an allocator that is neither.
    pub other: Option<String>,
    /// Whether that one is known, and is the first that the loader finds. An unknown one may pass its calls on.
    pub is_other_in_charge: bool,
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
        let is_other_in_charge = OTHERS.iter().any(|it| first.as_deref() == Some(it.name));
        let anywhere = || objects.iter().find_map(|path| by_file_name(path)).map(str::to_owned);
        let other = match first {
            Some(name) => Some(name).filter(|name| name != GLIBC),
            None if has_ours => None,
            None => anywhere(),
        };
        Self {
            has_ours,
            has_glibc: objects.iter().any(|path| is_glibc(path)),
            other,
            is_other_in_charge,
            is_ours_displaced,
        }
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

/// The loaded files that `LD_PRELOAD` names, in its order. A name there is often a link to a longer one.
fn preloaded<'a>(subject: &Subject, objects: &[&'a str]) -> Vec<&'a str> {
    let list = subject.process.and_then(|process| process.variable("LD_PRELOAD")).unwrap_or_default();
    let names = list.split([' ', ':']).map(file_name).filter(|name| !name.is_empty());
    names.filter_map(|name| objects.iter().copied().find(|path| file_name(path).starts_with(name))).collect()
}

fn by_file_name(path: &str) -> Option<&'static str> {
    let is_named = |starts: &[&str]| starts.iter().any(|start| file_name(path).starts_with(start));
    OTHERS.iter().find(|it| is_named(it.files)).map(|it| it.name)
}

/// The allocator that the program has linked in, or that is its C library under another name. This reads whole files.
pub fn linked_in(subject: &Subject) -> Option<&'static str> {
    let is_candidate = |path: &&str| *path == subject.executable || file_name(path) == "libc.so";
    subject.objects().into_iter().filter(is_candidate).find_map(|path| {
        search(subject.open(path)?, |bytes| {
            OTHERS
                .iter()
                .find(|it| it.marks.iter().any(|mark| memmem::find(bytes, mark).is_some()))
                .map(|it| it.name)
        })
    })
}

/// `glibc 2.36`, if the file of a running process says so. That of a core may have been upgraded since.
pub fn glibc_with_version(subject: &Subject) -> String {
    let version = |bytes: &[u8]| {
        let texts = memmem::find_iter(bytes, b"glibc 2.")
            .filter_map(|at| CStr::from_bytes_until_nul(&bytes[at..]).ok());
        texts
            .flat_map(CStr::to_str)
            .find(|text| text["glibc 2.".len()..].parse::<u8>().is_ok())
            .map(str::to_owned)
    };
    let file =
        subject.process.and_then(|_| subject.open(subject.objects().into_iter().find(|it| is_glibc(it))?));
    file.and_then(|file| search(file, version)).unwrap_or(GLIBC.into())
}

/// Shows a file to `find`, in pieces that overlap by more than any text that is looked for.
fn search<T>(file: File, find: impl Fn(&[u8]) -> Option<T>) -> Option<T> {
    const STEP: usize = 256 << 10;
    let mut piece = vec![0; STEP + 64];
    let offsets = (0..file.metadata().ok()?.len().min(SEARCH_LIMIT)).step_by(STEP);
    offsets.into_iter().find_map(|offset| {
        let length = file.read_at(&mut piece, offset).ok()?;
        find(&piece[..length])
    })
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
    exports(b"malloc").then(|| match OTHERS.iter().find(|it| exports(it.function)) {
        Some(other) => other.name.to_owned(),
        None if is_glibc(path) => GLIBC.to_owned(),
        None => format!("the malloc in {}", file_name(path)),
    })
}
