//! The symbols and debug information of one module.

use std::borrow::Cow;
use std::ffi::OsStr;
use std::fs::File;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::rc::Rc;

use addr2line::Context;
use gimli::{Dwarf, EndianRcSlice, LittleEndian, SectionId};
use object::read::elf::ElfFile64;
use object::{Object, ObjectSection, ObjectSegment, ObjectSymbol, ReadCache, ReadRef, SymbolKind};

use super::ModuleId;
use super::files::{Files, unescaped};

/// A larger section is left unread.
const SECTION_LIMIT: u64 = 4 << 30;

type Reader = EndianRcSlice<LittleEndian>;
type Elf<'a> = ElfFile64<'a, object::LittleEndian, &'a ReadCache<File>>;

/// A function that is running at an address, maybe inlined. One of the two is known.
pub struct Frame {
    pub function: Option<String>,
    /// `file:line`
    pub place: Option<String>,
}

#[derive(Default)]
pub struct Image {
    /// Sorted by start, and among aliases with the best name last.
    functions: Vec<(Range<u64>, String)>,
    dwarf: Option<Context<Reader>>,
}

fn hexadecimal(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn build_id(elf: &Elf) -> Option<String> {
    elf.build_id().ok()?.map(hexadecimal)
}

fn span(elf: &Elf) -> Option<u64> {
    let end = elf.segments().map(|segment| segment.address().saturating_add(segment.size())).max()?;
    Some(end - elf.segments().map(|segment| segment.address()).min()?)
}

impl Image {
    /// `None` if no file of that very build is found.
    pub fn load(files: &Files, module: &ModuleId) -> Option<Self> {
        let path = unescaped(&module.path);
        let candidates: Vec<File> = match &module.build_id {
            Some(id) => files.candidates(&path).chain(files.by_build_id(id)).collect(),
            None => files.open(&path).into_iter().collect(),
        };
        let mut image = None;
        for data in candidates.into_iter().map(ReadCache::new) {
            let Ok(elf) = Elf::parse(&data) else { continue };
            let is_same = match &module.build_id {
                Some(_) => build_id(&elf) == module.build_id,
                None => module.span.is_none() || (build_id(&elf).is_none() && span(&elf) == module.span),
            };
            if is_same && image.get_or_insert_with(Self::default).add_with_links(&elf, files, &path) {
                break;
            }
        }
        image
    }

    /// Takes in a file, or the debug file that it names. Returns whether line numbers are now known.
    fn add_with_links(&mut self, elf: &Elf, files: &Files, path: &Path) -> bool {
        if self.add(elf, files, path) {
            return true;
        }
        let Ok(Some((name, checksum))) = elf.gnu_debuglink() else { return false };
        files.by_link(path, Path::new(OsStr::from_bytes(name))).map(ReadCache::new).any(|data| {
            let whole = || data.read_bytes_at(0, data.len().ok().filter(|&size| size <= SECTION_LIMIT)?).ok();
            let is_same = |debug: &Elf| match build_id(elf) {
                None => whole().is_some_and(|bytes| crc32fast::hash(bytes) == checksum),
                id => build_id(debug) == id,
            };
            Elf::parse(&data).is_ok_and(|debug| is_same(&debug) && self.add(&debug, files, path))
        })
    }

    fn add(&mut self, elf: &Elf, files: &Files, path: &Path) -> bool {
        let symbols = elf.symbols().chain(elf.dynamic_symbols());
        let functions =
            symbols.filter(|it| it.kind() == SymbolKind::Text && it.size() > 0 && !it.is_undefined());
        self.functions.extend(functions.filter_map(|it| {
            // Without its version, as in `memcpy@@GLIBC_2.14`.
            let name = it.name().ok()?.split('@').next()?;
            Some((it.address()..it.address().checked_add(it.size())?, name.into()))
        }));
        self.functions.sort_unstable_by_key(|(range, name)| (range.start, std::cmp::Reverse(name.len())));
        if elf.section_by_name(".debug_info").is_some() {
            let mut dwarf = sections(elf);
            if let Some(shared) = shared_sections(elf, files, path) {
                dwarf.set_sup(shared);
            }
            self.dwarf = Context::from_dwarf(dwarf).ok();
        }
        self.dwarf.is_some()
    }

    /// Innermost first.
    pub fn frames_at(&self, offset: u64) -> Vec<Frame> {
        let mut frames = Vec::new();
        if let Some(Ok(mut found)) = self.dwarf.as_ref().map(|it| it.find_frames(offset).skip_all_loads()) {
            while let Ok(Some(frame)) = found.next() {
                let function = frame.function.and_then(|name| Some(demangled(&name.raw_name().ok()?)));
                let place = frame.location.and_then(|at| Some(format!("{}:{}", at.file?, at.line?)));
                frames.push(Frame { function, place });
            }
        }
        // Split debug information, and that of assembly code, has lines but no functions.
        let symbol = self.symbol_at(offset);
        match frames.last_mut() {
            None => frames.push(Frame { function: symbol.map(demangled), place: None }),
            Some(outermost) if outermost.function.is_none() => outermost.function = symbol.map(demangled),
            Some(_) => {}
        }
        frames.retain(|frame| frame.function.is_some() || frame.place.is_some());
        frames
    }

    /// Only a symbol that covers the offset will do: in stripped code the nearest one is another function.
    fn symbol_at(&self, offset: u64) -> Option<&str> {
        let before = &self.functions[..self.functions.partition_point(|(range, _)| range.start <= offset)];
        before.last().filter(|(range, _)| range.contains(&offset)).map(|(_, name)| name.as_str())
    }
}

fn demangled(name: &str) -> String {
    // The C++ demangler would take a C function called `f` for the type `float`.
    if name.starts_with("_Z") || name.starts_with("_R") {
        addr2line::demangle_auto(name.into(), None).into()
    } else {
        name.into()
    }
}

/// A section that cannot be read counts as empty.
fn sections(elf: &Elf) -> Dwarf<Reader> {
    let contents = |id: SectionId| -> Option<Cow<[u8]>> {
        let is_needed = !matches!(id, SectionId::DebugLoc | SectionId::DebugLocLists | SectionId::DebugMacro);
        let data = elf.section_by_name(id.name()).filter(|_| is_needed)?.compressed_data().ok()?;
        (data.uncompressed_size <= SECTION_LIMIT).then(|| data.decompress().ok())?
    };
    let load = |id| {
        Ok::<_, std::convert::Infallible>(Reader::new(
            Rc::from(contents(id).unwrap_or_default()),
            LittleEndian,
        ))
    };
    let Ok(dwarf) = Dwarf::load(load);
    dwarf
}

/// What `dwz` has moved to a file that several modules share, as in the debug packages of distributions.
fn shared_sections(elf: &Elf, files: &Files, path: &Path) -> Option<Dwarf<Reader>> {
    let (name, id) = elf.gnu_debugaltlink().ok()??;
    let (name, id) = (Path::new(OsStr::from_bytes(name)), hexadecimal(id));
    files.by_build_id(&id).chain(files.by_link(path, name)).map(ReadCache::new).find_map(|data| {
        Elf::parse(&data).ok().filter(|shared| build_id(shared).as_ref() == Some(&id)).map(|it| sections(&it))
    })
}
