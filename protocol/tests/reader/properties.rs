//! Seeded properties. `DFWMALLOC_FUZZ_ROUNDS` turns the last one into a long fuzz run.

use std::fmt::Write;

use dfwmalloc_protocol::dump::{Column, Dump, Row};
use fastrand::Rng;

use crate::{SAMPLE, gzip, random, read, read_partial, table};

fn text_of(dump: &Dump) -> String {
    let metadata = dump.metadata();
    let (page_size, rss_anon, overhead) = (metadata.page_size, metadata.rss_anon.unwrap(), metadata.overhead);
    let mut text = format!("# dfwmalloc-dump 1\n# rss_anon: {rss_anon}\n{}\n", Column::NAMES.join(","));
    for row in dump.rows() {
        let Row { arena, heap, address, size, slot_size, used, freed, total, management, used_mask, .. } =
            row;
        let resident = row.resident_mask.as_ref().map(ToString::to_string).unwrap_or_default();
        write!(text, "{arena},{heap},{address:#x},{size},{slot_size},{used},{freed},{total},").unwrap();
        writeln!(text, "{management},{},{used_mask},{resident}", row.packing.letter()).unwrap();
    }
    text + &format!("# page_size: {page_size}\n# overhead: {overhead}\n# end: {}\n", dump.rows().len())
}

#[test]
fn any_dump_survives_being_written_and_read() {
    for seed in 0..300 {
        let dump = random::dump(&mut Rng::with_seed(seed));
        assert_eq!(read(text_of(&dump)), Ok(dump), "seed {seed}");
    }
}

#[test]
fn mask_queries_agree_with_single_bits() {
    for seed in 0..1000 {
        let rng = &mut Rng::with_seed(seed);
        let (length, range) = (rng.u64(..300), rng.u64(..200)..rng.u64(..350));
        let mask = random::mask(rng, length);
        let set = || range.clone().filter(|&bit| mask.get(bit));
        assert_eq!(mask.count_in(range.clone()), set().count() as u64, "seed {seed}");
        assert_eq!(mask.first_set(range.clone()), set().next(), "seed {seed}");
        assert_eq!(mask.first_clear(range.clone()), range.clone().find(|&bit| !mask.get(bit)), "seed {seed}");
        assert!(mask.runs().flatten().eq((0..length).filter(|&bit| mask.get(bit))), "seed {seed}");
    }
}

#[test]
fn damaged_input_gives_a_dump_or_one_printable_line() {
    let rounds = std::env::var("DFWMALLOC_FUZZ_ROUNDS").map_or(3000, |rounds| rounds.parse().unwrap());
    let quoted = format!("\"{}\"", SAMPLE.replace(',', "\";\"").replace('\n', "\";;\n\""));
    let corpus = [SAMPLE.into(), table().into_bytes(), quoted.into_bytes(), gzip(SAMPLE)];
    for seed in 0..rounds {
        let rng = &mut Rng::with_seed(seed);
        let mut bytes = corpus[rng.usize(..corpus.len())].clone();
        (0..rng.usize(1..6)).for_each(|_| damage(&mut bytes, rng));
        if let Err(error) = if rng.bool() { read(&bytes) } else { read_partial(&bytes) } {
            assert!(!error.to_string().contains(char::is_control), "seed {seed}: {error:?}");
        }
    }
}

fn damage(bytes: &mut Vec<u8>, rng: &mut Rng) {
    const PIECES: &str = "\"|,|;|\t|\n|\r|#| |0x|E+|e-9|.|.000|é|\u{feff}|\x1b|'|0|ffffffffffffffff|\
                          18446744073709551615|17592186044416|\n# end: |\n# dfwmalloc-dump ";
    let start = rng.usize(..=bytes.len());
    let range = start..bytes.len().min(start + rng.usize(..4).pow(3));
    let replacement = match rng.u8(..6) {
        0 => vec![rng.u8(..)],
        1 => bytes[rng.usize(..=start)..start].to_vec(),
        2 => return bytes.truncate(start),
        _ => PIECES.split('|').nth(rng.usize(..24)).unwrap_or("").into(),
    };
    bytes.splice(range, replacement);
}
