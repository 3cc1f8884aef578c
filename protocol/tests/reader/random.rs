//! Seeded random heaps, with the awkward cases: shared pages, padding, slots over several pages, gaps.

use dfwmalloc_protocol::dump::{Dump, Mask, Metadata, Packing, Row};
use fastrand::Rng;

pub fn dump(rng: &mut Rng) -> Dump {
    let page_size = 1024 << rng.u32(..4);
    let (mut rows, mut address) = (Vec::new(), 0x7000_0000 + 16 * rng.u64(..512));
    let with_residency = rng.u8(..4) > 0;
    for _ in 0..rng.usize(1..12) {
        let mut row = row(rng, address);
        let pages = row.pages(page_size);
        row.resident_mask = with_residency.then(|| mask(rng, pages.end - pages.start));
        address = match rng.u8(..4) {
            0 => row.end().next_multiple_of(page_size),
            1 => row.end() + 16 * rng.u64(..300),
            _ => row.end(),
        };
        rows.push(row);
    }
    let (rss_anon, overhead) = (Some(rng.u64(..400_000)), rng.u64(..9000));
    Dump::new(Metadata { version: Some(1), page_size, rss_anon, overhead, ..Metadata::default() }, rows)
        .unwrap()
}

fn row(rng: &mut Rng, address: u64) -> Row {
    let packing = Packing::ALL[rng.usize(..Packing::ALL.len())];
    let (slot_size, total) = match (packing, rng.u8(..3)) {
        (Packing::Unused, _) => (0, 0),
        (Packing::Regular, _) => (16 * rng.u64(1..2000), 1),
        (_, 0) => (16 * rng.u64(100..700), rng.u64(1..6)),
        (_, 1) => (16 * rng.u64(1..4), rng.u64(1..20)),
        _ => (16 * rng.u64(1..8), rng.u64(1..400)),
    };
    let management = [0, 64, 80, 1024, 9008][rng.usize(usize::from(total == 0)..5)];
    let padding = [0, 0, 48, 9008][rng.usize(..4)];
    let used_mask = mask(rng, total);
    let used = used_mask.count();
    Row {
        arena: rng.u32(..3),
        heap: rng.u32(..8),
        address,
        size: management + slot_size * total + padding,
        slot_size,
        used,
        freed: rng.u64(used_mask.bit_length()..=total) - used,
        total,
        management,
        packing,
        used_mask,
        resident_mask: None,
    }
}

/// Empty, full, sparse, even, or in long runs.
pub fn mask(rng: &mut Rng, bits: u64) -> Mask {
    let (kind, mut in_run) = (rng.usize(..5), rng.bool());
    let mut bit = || {
        in_run ^= rng.u8(..90) == 0;
        [false, true, rng.u8(..60) == 0, rng.bool(), in_run][kind]
    };
    (0..bits).map(|_| bit()).collect()
}
