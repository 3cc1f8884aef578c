//! Writes the dump of an imagined heap of 256-byte slots, for sizes that no machine at hand can hold.

use crate::random::Random;
use std::io::{self, Write};

const CONTROL_BLOCK: u64 = 1 << 20;
const SLOT: u64 = 256;
const MANAGEMENT: u64 = 1024;
const SLOTS: u64 = (CONTROL_BLOCK - MANAGEMENT) / SLOT;
const PAGE: u64 = 4096;
const BLOCKS_PER_ARENA: u64 = 4096;
const HEAP: u64 = 5;

/// One resident control block for each MiB, each filled at random to a level of its own.
pub fn write(out: &mut impl Write, mib: u64) -> io::Result<()> {
    let mut random = Random::seeded(3);
    let resident_mask = "f".repeat((CONTROL_BLOCK / PAGE / 4) as usize);
    writeln!(out, "# dfwmalloc-dump 1\n# command: generated\n# page_size: {PAGE}")?;
    writeln!(out, "# rss_anon: {}", mib * CONTROL_BLOCK)?;
    writeln!(out, "arena,heap,cb,size,n,used,freed,total,mgmnt,packing,usedmask,residentmask")?;
    for block in 0..mib {
        let arena = 1 + block / BLOCKS_PER_ARENA;
        let address = (arena << 37) + (HEAP << 34) + block % BLOCKS_PER_ARENA * CONTROL_BLOCK;
        let percent_used = 1 + random.below(100);
        let (mut used, mut mask) = (0, String::new());
        for _ in 0..SLOTS / 4 {
            let digit = (0..4).fold(0, |digit, _| digit << 1 | u32::from(random.below(100) < percent_used));
            used += u64::from(digit.count_ones());
            mask.extend(char::from_digit(digit, 16));
        }
        write!(out, "{arena},{HEAP},{address:#x},{CONTROL_BLOCK},{SLOT},{used},{},", SLOTS - used)?;
        writeln!(out, "{SLOTS},{MANAGEMENT},S,0x{mask},0x{resident_mask}")?;
    }
    writeln!(out, "# end: {mib}")?;
    out.flush()
}

#[cfg(test)]
mod tests {
    #[test]
    fn rows_keep_the_invariants_of_the_format() {
        let mut dump = Vec::new();
        super::write(&mut dump, 3).unwrap();
        let mut reader = csv::ReaderBuilder::new().comment(Some(b'#')).from_reader(&dump[..]);
        let rows: Vec<_> = reader.records().map(Result::unwrap).collect();
        assert_eq!(rows.len(), 3);
        for row in rows {
            let [size, n, used, freed, total, mgmnt] =
                [3, 4, 5, 6, 7, 8].map(|i| row[i].parse::<u32>().unwrap());
            let bits: u32 = row[10][2..].chars().map(|digit| digit.to_digit(16).unwrap().count_ones()).sum();
            assert_eq!((n * total + mgmnt, used + freed, bits), (size, total, used));
        }
    }
}
