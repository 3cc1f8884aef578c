//! Finds CPython among the loaded files, and tells whether it is a build that can be read.

use std::ops::Range;

use dfwmalloc_program::{Area, Program, Snapshot, is_file, word_at};
use dfwmalloc_protocol::dump::Python;

use crate::objects::{self, GC_HEADER, TypeObject};

/// How much of a file's static data is searched, and of the zeroed data after it.
const SEARCH_LIMIT: u64 = 32 << 20;
/// Before this, objects had other headers and another alignment.
const OLDEST: (u32, u32) = (3, 8);
/// Where an object's type is in a build that puts two more words first.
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
        let areas = program.areas();
        if areas.iter().any(|area| file_name(area).starts_with("libpypy")) {
            return Some(Err(unread("PyPy".into(), "it keeps its objects in a heap of another kind")));
        }
        let mut files: Vec<_> =
            areas.chunk_by(|a, b| a.path == b.path).filter(|it| is_file(&it[0])).collect();
        // A mapped file of data is all one mapping, but a program or a library has its code apart.
        files.retain(|file| file.len() > 1);
        files.sort_by_key(|file| !file_name(&file[0]).contains("python"));
        files.into_iter().find_map(|file| Self::find_in(program, file))
    }

    fn find_in(program: &mut Program<'_>, file: &[Area]) -> Option<Result<Self, Python>> {
        let written = file.iter().filter(|area| area.is_private_data);
        let mut data: Vec<_> = written.map(|area| snapshot(program, &area.addresses)).collect();
        let usual = own_types(&data, 8).find_map(|address| type_type(program, address));
        let mut has_long_header = || {
            let mut found = own_types(&data, LONG_HEADER_TYPE);
            found.any(|address| program.word(address + 40).is_some_and(|name| is_named_type(program, name)))
        };
        if usual.is_none() && !has_long_header() {
            return None;
        }
        let zeroed =
            program.area_at(file.last()?.addresses.end).filter(|it| it.is_private_data && !is_file(it));
        data.extend(zeroed.map(|area| snapshot(program, &area.addresses)));

        // The text is filled in at start-up, so a library that was loaded and never started has none.
        let (number, version) = data.iter().find_map(|part| version_in(&part.bytes))?;
        let name = format!("CPython {number}");
        let (type_type, object) = match usual {
            _ if version < OLDEST => return Some(Err(unread(name, "only 3.8 and later are read"))),
            Some(found) => found,
            None if version >= (3, 13) => return Some(Err(unread(name, "it is a free-threaded build"))),
            None => return Some(Err(unread(name, "it was built with Py_TRACE_REFS"))),
        };
        let witness = object.mro;
        let marks = program.word(witness.wrapping_sub(GC_HEADER + 8));
        let has_debug_hooks = marks == Some(objects::DEBUG_MARKS);
        Some(Ok(Self { name, version, type_type, witness, has_debug_hooks, data }))
    }
}

/// The Python that the names of the loaded files point to, for a process whose memory cannot be read.
pub fn by_file_name(areas: &[Area]) -> Option<String> {
    areas.iter().filter(|area| area.is_executable).find_map(|area| {
        let name = file_name(area);
        let name = name.strip_prefix("lib").unwrap_or(name);
        if name.starts_with("pypy") {
            return Some("PyPy".into());
        }
        let number = name.strip_prefix("python")?.split(|c: char| !c.is_ascii_digit() && c != '.').next()?;
        let number = number.trim_end_matches('.');
        (!number.is_empty()).then(|| format!("CPython {number}"))
    })
}

pub fn unread(name: String, why: &str) -> Python {
    Python { name, unread: Some(why.into()), ..Python::default() }
}

fn file_name(area: &Area) -> &str {
    area.path.rsplit('/').next().unwrap_or_default()
}

fn snapshot(program: &mut Program<'_>, addresses: &Range<u64>) -> Snapshot {
    let mut copy = Snapshot::default();
    program.copy(addresses.start..addresses.end.min(addresses.start.saturating_add(SEARCH_LIMIT)), &mut copy);
    copy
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

/// The name is not checked: a core leaves it out, and the file may not be at hand.
fn type_type(program: &mut Program<'_>, address: u64) -> Option<(u64, TypeObject)> {
    let object = TypeObject::read(program, address).filter(TypeObject::is_metatype)?;
    Some((address, object))
}

fn is_named_type(program: &mut Program<'_>, name: u64) -> bool {
    program.text(name, 4).is_some_and(|name| name == "type")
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
