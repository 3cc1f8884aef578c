//! The heaps that the runtimes of some languages map for themselves. Each needs its runtime to be loaded, and a
//! second sign in the mapping. Python's arenas need none here: they are rows.

mod jvm;

use std::fs::File;
use std::ops::Range;

use dfwmalloc_program::{Program, file_name};
use dfwmalloc_protocol::dump::Part;
use object::{Object, ObjectSegment, ObjectSymbol, ReadCache};
use procfs::process::VmFlags;

use super::claims::{Claims, Heap, Owner};
use super::regions::{Region, index_at};
use crate::capture::subject::Subject;

/// What runtimes call their own mappings, and what we call them.
const NAMES: [(&str, &str); 3] =
    [("/memfd:java_heap", jvm::HEAP), ("[anon: Go:", GO_HEAP), ("[anon:Ruby:GC", RUBY_HEAP)];
const GO_HEAP: &str = "Go heap";
const RUBY_HEAP: &str = "Ruby heap";

/// Go asks for its arenas upward from here.
const GO_BASE: u64 = 0xc0 << 32;
const V8_PAGE: u64 = 256 << 10;
/// glibc's thread arenas are mapped as V8's pages are, but aligned to this.
const GLIBC_HEAP: u64 = 64 << 20;
/// Ruby's pages have 16 or 64 KiB. One is looked at for each step.
const RUBY_PAGE: u64 = 64 << 10;
const RUBY_STEP: u64 = 512 << 10;
/// The first slot of a page follows its header within this many bytes.
const RUBY_FIRST_SLOT: u64 = 1024;

pub fn add(claims: &mut Claims, subject: &mut Subject, regions: &[Region], heap: &Heap) {
    let mut claim =
        |addresses, name: &str| claims.add(addresses, &Owner::Outside(Part::Runtime, name.into()));
    for region in regions.iter().filter(|region| name_of(region) != region.name) {
        claim(region.addresses.clone(), name_of(region));
    }
    let loaded = |starts: &[&str]| {
        let is_named =
            |region: &&Region| starts.iter().any(|start| file_name(&region.name).starts_with(start));
        regions.iter().filter(|region| region.has_file()).find(is_named)
    };
    let nameless = || regions.iter().filter(|it| it.name.is_empty() && it.anonymous > 0);

    if index_at(regions, GO_BASE).is_some() && subject.open(subject.executable).is_some_and(is_go) {
        claim(go_arenas(regions), GO_HEAP);
    }
    if loaded(&["node", "libnode.", "libv8.", "deno", "electron", "chrom"]).is_some() {
        for region in nameless().filter(|it| is_v8(it) && !heap.touches(&it.addresses)) {
            claim(region.addresses.clone(), "V8 heap");
        }
    }
    let jvm = loaded(&["libjvm.so"]).and_then(|it| Some((subject.open(&it.name)?, it.addresses.start)));
    let mut program = Program::new(subject.source, subject.areas, subject.files);
    for (addresses, name) in
        jvm.into_iter().flat_map(|(file, start)| jvm::reserved(&mut program, file, start))
    {
        claim(addresses, name);
    }
    if loaded(&["libruby", "ruby"]).is_some() {
        for Range { start, end } in nameless().map(|region| region.addresses.clone()) {
            for page in (start.next_multiple_of(RUBY_PAGE)..end).step_by(RUBY_STEP as usize) {
                if is_ruby_page(&mut program, page) {
                    claim(start.max(page - (RUBY_PAGE - 1))..end.min(page + RUBY_STEP), RUBY_HEAP);
                }
            }
        }
    }
}

/// The name that a mapping has, or ours for it.
pub fn name_of(region: &Region) -> &str {
    NAMES.iter().find(|(start, _)| region.name.starts_with(start)).map_or(&region.name, |(_, name)| name)
}

fn is_go(file: File) -> bool {
    let data = &ReadCache::new(file);
    object::File::parse(data).is_ok_and(|elf| elf.section_by_name(".go.buildinfo").is_some())
}

fn go_arenas(regions: &[Region]) -> Range<u64> {
    let above = regions.iter().skip_while(|region| region.addresses.end <= GO_BASE);
    above.fold(GO_BASE..GO_BASE, |arenas, Region { addresses, name, .. }| {
        if addresses.start <= arenas.end && name.is_empty() { GO_BASE..addresses.end } else { arenas }
    })
}

/// V8 aligns its pages, and maps them with `MAP_NORESERVE`; newer versions also keep them out of `fork`.
fn is_v8(region: &Region) -> bool {
    let start = region.addresses.start;
    let is_unreserved = region.flags.is_none_or(|flags| flags.contains(VmFlags::NR));
    region.has(VmFlags::DC) && is_unreserved
        || start.is_multiple_of(V8_PAGE) && is_unreserved && !start.is_multiple_of(GLIBC_HEAP)
}

/// A page of objects begins with a pointer to its record, which points back to the page's first slot.
fn is_ruby_page(program: &mut Program, page: u64) -> bool {
    let record = program.word(page).filter(|record| !(page..page + RUBY_PAGE).contains(record));
    let words = record.and_then(|record| program.words::<12>(record));
    words.is_some_and(|words| words.iter().any(|word| (page + 8..page + RUBY_FIRST_SLOT).contains(word)))
}

/// The addresses of some exported symbols, in a file whose first mapping is at `start`.
fn exported<const N: usize>(file: File, start: u64, names: [&str; N]) -> Option<[u64; N]> {
    let data = &ReadCache::new(file);
    let elf = object::File::parse(data).ok()?;
    let bias = start.wrapping_sub(elf.segments().next()?.address());
    let mut addresses = [None; N];
    for symbol in elf.dynamic_symbols() {
        if let Some(index) = symbol.name().ok().and_then(|name| names.iter().position(|it| *it == name)) {
            addresses[index] = Some(symbol.address().wrapping_add(bias));
        }
    }
    addresses.into_iter().collect::<Option<Vec<_>>>()?.try_into().ok()
}
