//! The analysis, against a byte-by-byte model and on heaps whose figures are known.

mod advice;
mod changes;
mod ledger;
#[path = "../../../protocol/tests/reader/random.rs"]
mod random;
mod sites;
mod summaries;
mod whole;

use dfwmalloc_protocol::dump::{Dump, Mask, Metadata, Packing, Row};

const MIB: u64 = 1 << 20;
const PAGE: u64 = 4096;

/// A resident block with no header, whose used slots are those that `is_used` picks.
fn block(address: u64, size: u64, slot_size: u64, is_used: impl FnMut(u64) -> bool) -> Row {
    let total = size / slot_size;
    let used_mask: Mask = (0..total).map(is_used).collect();
    let used = used_mask.count();
    Row {
        arena: 0,
        heap: 0,
        address,
        size,
        slot_size,
        used,
        freed: total - used,
        total,
        management: 0,
        packing: Packing::Bitmask,
        used_mask,
        resident_mask: Some((0..size.div_ceil(PAGE)).map(|_| true).collect()),
    }
}

fn dump_of(rows: impl IntoIterator<Item = Row>) -> Dump {
    Dump::new(Metadata::default(), rows.into_iter().collect()).unwrap()
}
