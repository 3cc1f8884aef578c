//! Sites are ranked by what they pin, and the estimates are honest.

use dfwmalloc_analysis::{Analysis, Estimate};
use dfwmalloc_protocol::dump::{Dump, Metadata, Row, Sample};
use dfwmalloc_protocol::reader;
use fastrand::Rng;

use crate::{MIB, PAGE, block};

const DENSE: u64 = 1;
const SCATTERED: u64 = 2;

/// 8 MiB of a dense site, then 16 MiB with one 256-byte survivor on each page, and a class of 1 MiB that is
/// half free. `is_sampled` picks pages of the first two.
fn heap(sampling: u64, is_sampled: impl Fn(u64) -> bool) -> Dump {
    let is_used =
        |index: u64, slot: u64| if index < 8 { !slot.is_multiple_of(64) } else { slot.is_multiple_of(16) };
    let mut rows: Vec<Row> =
        (0..24).map(|index| block(index * MIB, MIB, 256, |slot| is_used(index, slot))).collect();
    let addresses =
        rows.iter().flat_map(|row| row.used_mask.runs().flatten().map(|slot| row.slot_address(slot)));
    let site = |address| if address < 8 * MIB { DENSE } else { SCATTERED };
    let sample = |address| Sample { address, site: site(address), requested: 240, age_ms: 9 };
    let mut samples: Vec<_> = addresses.filter(|address| is_sampled(address / PAGE)).map(sample).collect();
    // A repeated sample, one in a free slot and one outside the heap count for nothing.
    samples.extend([samples[0], sample(0), sample(1 << 40)]);
    rows.push(block(24 * MIB, MIB, 64, |slot| slot % 2 == 0));
    Dump::new(Metadata { sampling: Some(sampling), samples, ..Metadata::default() }, rows).unwrap()
}

#[test]
fn a_full_sample_is_exact() {
    let sites = Analysis::new(&heap(1, |_| true)).sites().unwrap();
    let found: Vec<_> =
        sites.ranked.iter().map(|site| (site.id, site.pinned.bytes, site.live.bytes)).collect();
    assert_eq!(found, [(SCATTERED, 15 * MIB, MIB), (DENSE, MIB / 8, 8 * MIB - MIB / 8)]);
    assert_eq!(sites.unattributed, MIB / 2);
    assert_eq!(sites.rounding, Estimate { bytes: sites.samples * 16, margin: 0 });
    assert_eq!((sites.ranked[0].pages, sites.ranked[0].median_age_ms), (4096, 9));
    assert!(sites.ranked[0].rows.iter().copied().eq(8..24));
}

#[test]
fn the_margin_covers_the_truth() {
    let covers = |estimate: Estimate, truth: u64| estimate.bytes.abs_diff(truth) <= estimate.margin;
    let mut covered = 0;
    for seed in 0..20 {
        let rng = &mut Rng::with_seed(seed);
        let sampled: Vec<_> = (0..24 * MIB / PAGE).map(|_| rng.u8(..32) == 0).collect();
        let dump = heap(32, |page| sampled[page as usize]);
        let analysis = Analysis::new(&dump);
        let sites = analysis.sites().unwrap();
        let [scattered, dense] = &sites.ranked[..] else { panic!("{sites:?}") };
        assert_eq!(scattered.id, SCATTERED);
        assert_eq!(
            scattered.pinned.bytes + dense.pinned.bytes + sites.unattributed,
            analysis.ledger.free_pinned
        );
        covered += u32::from(covers(scattered.pinned, 15 * MIB) && covers(dense.pinned, MIB / 8));
    }
    assert!(covered >= 18, "{covered} of 20");
}

#[test]
fn a_sample_far_below_its_rate_is_not_stretched() {
    let dump = heap(2, |page| page % 2 == 0 && page >= 23 * MIB / PAGE);
    let sites = Analysis::new(&dump).sites().unwrap();
    assert!(sites.ranked[0].pinned.bytes <= MIB && sites.unattributed >= 14 * MIB, "{sites:?}");
}

#[test]
fn frames_have_names_or_module_offsets() {
    let sample = include_bytes!("../../../protocol/tests/reader/version-1.txt");
    let dump = reader::read(&sample[..], reader::Options::default()).unwrap();
    let frames = Analysis::new(&dump).sites().unwrap().ranked[0].frames(dump.metadata());
    assert_eq!(frames, ["grow<int, 2> (table.h:12)", "insert (table.c:80)", "cache+0x2000"]);
}
