//! Finds CPython among the loaded files, and tells whether it is a build that can be read.

use std::ops::Range;

use dfwmalloc_program::{Area, Program, Snapshot, file_name, word_at};
use dfwmalloc_protocol::dump::Python;

use crate::objects::{GC_HEADER, OBJECT_MARKS};
use crate::type_object::TypeObject;

/// How much of a file's static data is searched, and of the zeroed data after it.
const SEARCH_LIMIT: u64 = 32 << 20;
/// What the loader copies from libraries into a program lies in so much of the program's zeroed data.
const COPIED_DATA: u64 = 256 << 10;
/// No linker makes more writable mappings of one file.
const MOST_PARTS: usize = 4;
/// Before this, objects had other headers and another alignment.
const OLDEST: (u32, u32) = (3, 8);
/// Where an object's type is, and where it is in a build that puts two more words first.
const TYPE_OFFSET: u64 = 8;
const LONG_HEADER_TYPE: u64 = 24;

/// A CPython whose objects have the usual layout.
pub struct Interpreter {
    /// Such as `CPython 3.12.1`.
    pub name: String,
    /// The major and minor version.
    pub version: (u32, u32),
    /// The address of the type `type`.
    pub type_type: u64,
    /// An object that the interpreter allocated when it started.
    pub witness: u64,
    /// Whether each block starts with the marks of `PYTHONMALLOC=debug`.
    pub has_debug_hooks: bool,
    /// The static data of the file that the interpreter is in.
    pub data: Vec<Snapshot>,
}

impl Interpreter {
    /// The error names a Python that cannot be read, and says why.
    pub fn find(program: &mut Program<'_>) -> Option<Result<Self, Python>> {
        if program.areas().iter().any(|area| file_name(&area.path).starts_with("libpypy")) {
            return Some(Err(unread("PyPy".into(), "it keeps its objects in a heap of another kind")));
        }
        let mut files: Vec<_> = program.loaded_files().collect();
        let is_named_python = |file: &[Area]| file_name(&file[0].path).contains("python");
        files.sort_by_key(|file| !is_named_python(file));
        let (home, layout) = files.iter().find_map(|&file| Some((file, layout(program, file)?)))?;
        // A program that embeds Python may have taken `type` from the library into its own data.
        let mut candidates = [home].into_iter().chain(files.into_iter().filter(|file| is_named_python(file)));
        // The text is filled in at start-up, so a library that was loaded and never started has none.
        let ((number, version), data) = candidates.find_map(|file| {
            let data = static_data(program, file, SEARCH_LIMIT);
            Some((data.iter().find_map(|part| version_in(&part.bytes))?, data))
        })?;

        let name = format!("CPython {number}");
        let why = match layout {
            _ if version < OLDEST => "only 3.8 and later are read",
            Layout::LongHeader if version >= (3, 13) => "it is a free-threaded build",
            Layout::LongHeader => "it was built with Py_TRACE_REFS",
            Layout::Unverified => {
                "its types are in swap, damaged, or laid out in a way that this tool does not know"
            }
            Layout::Usual { type_type, witness } => {
                let has_debug_hooks = program.word(witness.wrapping_sub(GC_HEADER + 8)) == Some(OBJECT_MARKS);
                return Some(Ok(Self { name, version, type_type, witness, has_debug_hooks, data }));
            }
        };
        Some(Err(unread(name, why)))
    }
}

/// What the type `type` tells of all objects.
enum Layout {
    Usual { type_type: u64, witness: u64 },
    LongHeader,
    Unverified,
}

/// `None` unless the file has the type `type`.
fn layout<'a>(program: &mut Program<'a>, file: &'a [Area]) -> Option<Layout> {
    let data = static_data(program, file, COPIED_DATA);
    // The name is not checked here: a core leaves it out, and the file may not be at hand.
    let usual = own_types(&data, TYPE_OFFSET).find_map(|type_type| {
        let object = TypeObject::read(program, type_type).filter(TypeObject::is_metatype)?;
        Some(Layout::Usual { type_type, witness: object.mro })
    });
    let mut is_named = |type_offset: u64| {
        let mut name = |address: u64| {
            program.word(address.wrapping_add(type_offset + 16)).and_then(|it| program.text(it, 4))
        };
        own_types(&data, type_offset).any(|address| name(address).is_some_and(|name| name == "type"))
    };
    usual
        .or_else(|| is_named(LONG_HEADER_TYPE).then_some(Layout::LongHeader))
        .or_else(|| is_named(TYPE_OFFSET).then_some(Layout::Unverified))
}

/// The writable data of a file, with at most `most_zeroed` bytes of what started as zeros.
fn static_data<'a>(program: &mut Program<'a>, file: &'a [Area], most_zeroed: u64) -> Vec<Snapshot> {
    let written =
        file.iter().filter(|area| area.is_private_data).map(|area| (area.addresses.clone(), SEARCH_LIMIT));
    let zeroed = program.zeroed_data(file).map(|addresses| (addresses, most_zeroed));
    let copy = |(Range { start, end }, limit): (Range<u64>, u64)| {
        let mut copy = Snapshot::default();
        program.copy(start..end.min(start.saturating_add(limit)), &mut copy);
        copy
    };
    written.take(MOST_PARTS).chain(zeroed).map(copy).collect()
}

/// The Python that the names of the loaded files point to, for a process whose memory cannot be read.
pub fn by_file_name(areas: &[Area]) -> Option<String> {
    areas.iter().filter(|area| area.is_executable).find_map(|area| {
        let name = file_name(&area.path);
        let name = name.strip_prefix("lib").unwrap_or(name);
        if name.starts_with("pypy") {
            return Some("PyPy".into());
        }
        let number = name.strip_prefix("python")?.split(|c: char| !c.is_ascii_digit() && c != '.').next()?;
        let number = number.trim_end_matches('.');
        (!number.is_empty() || name == "python").then(|| format!("CPython {number}").trim_end().into())
    })
}

pub fn unread(name: String, why: &str) -> Python {
    Python { name, unread: Some(why.into()), ..Python::default() }
}

/// The addresses of what could be a type that is its own type.
fn own_types(data: &[Snapshot], type_offset: u64) -> impl Iterator<Item = u64> {
    data.iter().flat_map(move |part| {
        let found = (part.start..).step_by(8).zip(part.words());
        let found = found.filter(move |(place, word)| word.wrapping_add(type_offset) == *place);
        // An empty circular list also points to itself, but has no size of 0 next.
        let is_sized = |place: u64| word_at(&part.bytes, (place - part.start) as usize + 8) == Some(0);
        found.filter(move |(place, _)| is_sized(*place)).map(|(_, address)| address)
    })
}

/// Finds what `Py_GetVersion` wrote, such as `3.12.1 (main, Jan  1 2024, 00:00:00) [GCC 12.2.0]`.
fn version_in(bytes: &[u8]) -> Option<(String, (u32, u32))> {
    let starts = (0..bytes.len()).step_by(8).filter(|&at| matches!(bytes[at..], [b'2' | b'3', b'.', ..]));
    starts.into_iter().find_map(|at| {
        let text = bytes[at..bytes.len().min(at + 400)].split(|byte| *byte == 0).next()?;
        let (number, rest) = str::from_utf8(text).ok()?.split_once(' ')?;
        let mut parts = number.split('.');
        let version = (parts.next()?.parse().ok()?, parts.next()?.parse().ok()?);
        let is_number =
            number.len() < 20 && number.chars().all(|c| c.is_ascii_alphanumeric() || ".+".contains(c));
        (is_number && rest.contains('(') && rest.contains('[')).then(|| (number.into(), version))
    })
}
