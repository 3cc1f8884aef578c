//! The reader, on the sample of format version 1 and on what people and programs do to it.

mod edges;
mod masks;
mod process;
mod properties;
mod random;
mod refused;
mod released;
mod tolerated;

use std::io::Write;

use dfwmalloc_protocol::dump::{Dump, Module, Packing, Sample, Thread};
use dfwmalloc_protocol::reader::{self, Error, Options};

const SAMPLE: &str = include_str!("version-1.txt");

fn read(bytes: impl AsRef<[u8]>) -> Result<Dump, Error> {
    reader::read(bytes.as_ref(), Options::default())
}

fn read_partial(bytes: impl AsRef<[u8]>) -> Result<Dump, Error> {
    reader::read(bytes.as_ref(), Options { partial: true })
}

/// The sample's header and rows alone.
fn table() -> String {
    SAMPLE.split_inclusive('\n').filter(|line| !line.starts_with('#')).collect()
}

fn gzip(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes.as_ref()).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn the_sample_gives_its_rows() {
    let dump = read(SAMPLE).unwrap();
    let row = &dump.rows()[2];
    assert_eq!((dump.rows().len(), row.arena, row.heap, row.address), (6, 3, 2, 0x68_0000_0000));
    assert_eq!(
        [row.size, row.slot_size, row.used, row.freed, row.total, row.management],
        [16384, 48, 2, 338, 340, 64]
    );
    assert_eq!(row.packing, Packing::Bitmask);
    assert_eq!(row.used_mask.runs().collect::<Vec<_>>(), [0..1, 339..340]);
    assert_eq!(row.resident_mask, Some(0b1011.into()));
    assert_eq!([dump.row_at(row.end() - 1), dump.row_at(row.end())], [Some(2), None]);
}

#[test]
fn the_sample_gives_its_metadata() {
    let dump = read(SAMPLE).unwrap();
    let found = dump.metadata();
    assert_eq!([found.version, found.pid, found.rss_anon, found.swap], [1, 731, 262_144, 8192].map(Some));
    assert_eq!((found.overhead, found.sampling, found.partial), (12288, Some(4), false));
    let texts =
        [&found.command, &found.time, &found.library, &found.method].map(|text| text.clone().unwrap());
    assert_eq!(
        texts,
        [r#"cache --shards 2, "eu;west" | cut -d,"#, "2026-11-03T09:15:00Z", "0.1.0 fragtool", "signal"]
    );
    let thread = |arena, tid, name: &str| Thread { arena, tid, name: name.into() };
    assert_eq!(found.threads, [thread(3, 731, "cache main"), thread(40, 735, "")]);
    let (bias, build_id, path) = (0x5555_0000_0000, "c0ffee".into(), "/opt/my cache/cache".into());
    assert_eq!(found.modules, [Module { addresses: bias + 0x1000..bias + 0x9000, bias, build_id, path }]);
    assert_eq!(found.sites[&7], [bias + 0x1234, bias + 0x2000]);
    assert_eq!(found.frames[&(bias + 0x1234)], ["grow<int, 2> (table.h:12)", "insert (table.c:80)"]);
    assert_eq!(found.samples, [Sample { address: 0x68_0000_0040, site: 7, requested: 40, age_ms: 1500 }]);
}
