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
    // The class with no sample has half a MiB in use.
    assert_eq!(sites.rounding, Estimate { bytes: sites.samples * 16, margin: MIB / 2 / 8 });
    assert_eq!((sites.ranked[0].pages, sites.ranked[0].median_age_ms), (4096, 9));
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

/// 4 MiB of 48-byte slots, which straddle pages. `site_of` says which site holds an address, if any.
fn mixed(sampling: u64, site_of: impl Fn(u64) -> Option<u64>, is_sampled: impl Fn(u64) -> bool) -> Dump {
    let row = |start| {
        let empty = block(start, MIB, 48, |_| false);
        block(start, MIB, 48, |slot| site_of(empty.slot_address(slot)).is_some())
    };
    let rows: Vec<Row> = (0..4).map(|index| row(index * MIB)).collect();
    let addresses =
        rows.iter().flat_map(|row| row.used_mask.runs().flatten().map(|slot| row.slot_address(slot)));
    let sample = |address| Sample { address, site: site_of(address).unwrap(), requested: 40, age_ms: 0 };
    let samples = addresses.filter(|address| is_sampled(address / PAGE)).map(sample).collect();
    Dump::new(Metadata { sampling: Some(sampling), samples, ..Metadata::default() }, rows).unwrap()
}

/// Three sites and unknown call stacks, on pages whose fullness varies widely.
fn random_site(address: u64) -> Option<u64> {
    let (page, slot) = (&mut Rng::with_seed(address / PAGE), &mut Rng::with_seed(!address));
    let (fullness, favourite) = (page.f64().powi(3), page.u64(1..=3).min(page.u64(1..=3)));
    (slot.f64() < fullness).then(|| if slot.u8(..4) > 0 { favourite } else { slot.u64(0..=3) })
}

#[test]
fn margins_are_neither_too_narrow_nor_far_too_wide() {
    let full = mixed(1, random_site, |_| true);
    let figures = |dump: &Dump| {
        let mut sites = Analysis::new(dump).sites().unwrap().ranked;
        sites.sort_by_key(|site| site.id);
        sites.iter().flat_map(|site| [site.pinned, site.pinned_alone, site.live]).collect::<Vec<_>>()
    };
    let truth = figures(&full);
    let mut errors = Vec::new();
    for seed in 0..30 {
        let mut metadata = Metadata { sampling: Some(8), ..full.metadata().clone() };
        metadata
            .samples
            .retain(|sample| Rng::with_seed((sample.address / PAGE) << 8 | seed | 1 << 60).u8(..8) == 0);
        let found = figures(&Dump::new(metadata, full.rows().to_vec()).unwrap());
        let error = |(found, truth): (&Estimate, &Estimate)| {
            found.bytes.abs_diff(truth.bytes) as f64 / found.margin as f64
        };
        errors.extend(found.iter().zip(&truth).map(error));
    }
    let within =
        |margins: f64| errors.iter().filter(|&&error| error <= margins).count() as f64 / errors.len() as f64;
    assert!(within(1.0) >= 0.93 && within(0.5) <= 0.85, "{} and {}", within(1.0), within(0.5));
}

#[test]
fn a_dense_site_is_not_blamed_for_sparse_pages_that_were_missed() {
    let site_of = |address: u64| match address / PAGE {
        940..980 => (address % PAGE < 48).then_some(SCATTERED),
        _ => (address % PAGE >= 48).then_some(DENSE),
    };
    let sites = Analysis::new(&mixed(64, site_of, |page| page % 64 == 32)).sites().unwrap();
    assert_eq!(sites.ranked.len(), 1);
    assert!(sites.ranked[0].pinned.bytes.abs_diff(984 * 48) < PAGE, "{sites:?}");
    assert!(sites.unattributed.abs_diff(40 * (PAGE - 48)) < PAGE, "{sites:?}");
}

#[test]
fn shared_pages_are_split_and_unknown_call_stacks_stay_unattributed() {
    // Each page has one slot of the scattered site; every other page has one of unknown origin too.
    let site_of = |address: u64| match address % PAGE {
        1000..1048 => Some(SCATTERED),
        2000..2048 if address / PAGE % 2 == 1 => Some(0),
        _ => None,
    };
    let sites = Analysis::new(&mixed(1, site_of, |_| true)).sites().unwrap();
    let [site] = &sites.ranked[..] else { panic!("{sites:?}") };
    let half_of_shared = 512 * (PAGE - 96) / 2;
    for bytes in [site.pinned.bytes - site.pinned_alone.bytes, sites.unattributed] {
        assert!(bytes.abs_diff(half_of_shared) < PAGE, "{sites:?}");
    }
    assert_eq!((site.live.bytes, sites.rounding.bytes), (1024 * 48, 1536 * 8));
}

#[test]
fn frames_have_names_or_module_offsets() {
    let sample = include_bytes!("../../../protocol/tests/reader/version-1.txt");
    let dump = reader::read(&sample[..], reader::Options::default()).unwrap();
    let frames = Analysis::new(&dump).sites().unwrap().ranked[0].frames(dump.metadata());
    assert_eq!(frames, ["grow<int, 2> (table.h:12)", "insert (table.c:80)", "cache+0x1fff"]);
}
