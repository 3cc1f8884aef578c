//! HotSpot exports a table of its own fields for debuggers. That says where the Java heap and the compiled code are.

use std::collections::HashMap;
use std::fs::File;
use std::ops::Range;

use dfwmalloc_program::Program;

pub const HEAP: &str = "Java heap";
const CODE: &str = "JVM code cache";

/// The table, and the layout of its entries.
const SYMBOLS: [&str; 6] = [
    "gHotSpotVMStructs",
    "gHotSpotVMStructEntryArrayStride",
    "gHotSpotVMStructEntryTypeNameOffset",
    "gHotSpotVMStructEntryFieldNameOffset",
    "gHotSpotVMStructEntryOffsetOffset",
    "gHotSpotVMStructEntryAddressOffset",
];
const TYPES: [&str; 4] = ["Universe", "CollectedHeap", "MemRegion", "CodeCache"];
const MOST_ENTRIES: u64 = 4096;

/// Where a field is.
#[derive(Clone, Copy)]
struct Field {
    /// In its object.
    offset: u64,
    /// If it is static.
    address: u64,
}

/// The addresses that the JVM has reserved, if it says. `file` is `libjvm.so`, loaded at `start`.
pub fn reserved(program: &mut Program, file: File, start: u64) -> Vec<(Range<u64>, &'static str)> {
    let Some(fields) = fields(program, file, start) else { return Vec::new() };
    let found = [(heap(program, &fields), HEAP), (code(program, &fields), CODE)];
    found.into_iter().filter_map(|(addresses, name)| Some((addresses?, name))).collect()
}

fn fields(program: &mut Program, file: File, start: u64) -> Option<HashMap<String, Field>> {
    let values = super::exported(file, start, SYMBOLS)?.map(|address| program.word(address));
    let [Some(table), Some(stride), Some(type_name), Some(field_name), Some(offset), Some(address)] = values
    else {
        return None;
    };
    let mut fields = HashMap::new();
    for entry in (0..MOST_ENTRIES).map(|index| table.wrapping_add(index.wrapping_mul(stride))) {
        let text_at = |program: &mut Program, place: u64| {
            program.word(entry.wrapping_add(place)).and_then(|text| program.text(text, 256))
        };
        let Some(owner) = text_at(program, type_name) else { break };
        if TYPES.contains(&&*owner) {
            let [offset, address] = [offset, address].map(|place| program.word(entry.wrapping_add(place)));
            let name = format!("{owner}::{}", text_at(program, field_name)?);
            fields.insert(name, Field { offset: offset?, address: address? });
        }
    }
    Some(fields)
}

fn heap(program: &mut Program, fields: &HashMap<String, Field>) -> Option<Range<u64>> {
    let heap = program.word(fields.get("Universe::_collectedHeap")?.address)?;
    let region = heap.checked_add(fields.get("CollectedHeap::_reserved")?.offset)?;
    let mut member = |name: &str| program.word(region.checked_add(fields.get(name)?.offset)?);
    let (start, words) = (member("MemRegion::_start")?, member("MemRegion::_word_size")?);
    Some(start..start.checked_add(words.checked_mul(8)?)?)
}

fn code(program: &mut Program, fields: &HashMap<String, Field>) -> Option<Range<u64>> {
    let mut bound = |name: &str| program.word(fields.get(name)?.address);
    Some(bound("CodeCache::_low_bound")?..bound("CodeCache::_high_bound")?)
}
