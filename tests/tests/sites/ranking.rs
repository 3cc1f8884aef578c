//! The right site comes first, its figure is true, and taking the sample changes nothing.

use std::collections::HashMap;

use dfwmalloc_tests::{Target, armed};
use serde_json::Value;

use crate::profile::{Profile, optimised, sampled};

/// The profile at the default rate, and the resident bytes.
fn run(case: &str, sites: &str) -> (Profile, f64) {
    let mut command = armed("fragtool", optimised("ranking.c", &[]));
    let mut target = Target::start(command.arg(case).env("DFWMALLOC_SITES", sites));
    let resident = target.read_line().parse().unwrap();
    (Profile::of(&target), resident)
}

fn figure(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

#[test]
fn a_small_scattered_site_ranks_first_and_moving_it_saves_what_was_predicted() {
    let (profile, _) = run("scattered", "1");
    let report = profile.json();
    let (small, dense) = (&report["sites"][0], &report["sites"][1]);
    for (site, function) in [(small, "open_session ("), (dense, "load_record (")] {
        assert!(site["frames"][0].as_str().unwrap().starts_with("wrapper ("), "{site}");
        assert!(site["frames"][1].as_str().unwrap().starts_with(function), "{site}");
    }
    assert!(figure(&dense["live_bytes"]) > 10.0 * figure(&small["live_bytes"]), "{dense} {small}");

    let (predicted, saved) =
        (figure(&small["pinned_bytes"]), run("scattered", "0").1 - run("together", "0").1);
    println!("predicted {predicted}, saved {saved}");
    assert!((predicted / saved - 1.0).abs() < 0.2, "predicted {predicted}, saved {saved}");

    let slot = profile.dump.row_at(profile.samples(200)[0].address).map(|row| &profile.dump.rows()[row]);
    let rounding = (6000.0 + 108_000.0) * (slot.unwrap().slot_size - 200) as f64;
    assert!((figure(&report["sampling"]["rounding_bytes"]) / rounding - 1.0).abs() < 0.05, "{report}");

    let folded = profile.report("--folded");
    let worst = folded.lines().max_by_key(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap());
    let (stack, bytes) = worst.unwrap().rsplit_once(' ').unwrap();
    assert!(stack.rsplit(';').nth(1).unwrap().starts_with("open_session"), "{stack}");
    assert_eq!(bytes.parse::<f64>().unwrap(), predicted);
}

#[test]
fn sampling_changes_no_slot_and_no_resident_page() {
    let heap = |sites: &str, rate: &str| {
        let mut command = armed("fragtool", optimised("placement.c", &[]));
        // Timed purges would make any two runs differ.
        command.env("DFWMALLOC_PURGE_DELAY_MS", "-1").env("DFWMALLOC_HUGE_PAGES", "0");
        command.arg("churn").env("DFWMALLOC_SITES", sites).env("DFWMALLOC_SITES_RATE", rate);
        let mut target = Target::start(&mut command);
        target.read_line();
        let profile = Profile::of(&target);
        assert_eq!(profile.dump.metadata().samples.is_empty(), sites == "0");
        let rows = profile.dump.rows().iter().cloned();
        rows.map(|row| (row.heap, row.size, row.slot_size, row.used_mask, row.resident_mask))
            .collect::<Vec<_>>()
    };
    let unsampled = heap("0", "1");
    assert!(unsampled.len() > 50);
    for rate in ["1", "16"] {
        assert!(heap("1", rate) == unsampled, "one page in {rate}");
    }
}

#[test]
fn every_block_has_its_requested_size_whichever_call_made_it() {
    let mut target = Target::start(sampled(optimised("placement.c", &[])).arg("churn"));
    let (line, profile) = (target.read_line(), Profile::of(&target));
    let requested: HashMap<_, _> =
        profile.dump.metadata().samples.iter().map(|sample| (sample.address, sample.requested)).collect();
    assert!(requested.len() > 1000);
    for (address, size) in line.split(' ').map(|block| block.split_once(':').unwrap()) {
        assert_eq!(requested.get(&address.parse().unwrap()), Some(&size.parse().unwrap()), "at {address}");
    }
}

#[test]
fn a_bad_setting_is_named_and_the_default_is_used() {
    for (variable, value) in [("RATE", "0"), ("RATE", "many"), ("DEPTH", "65")] {
        let (variable, log) =
            (format!("DFWMALLOC_SITES_{variable}"), tempfile::NamedTempFile::new().unwrap());
        let mut command = armed("fragtool", optimised("stacks.cpp", &[]));
        command.env("DFWMALLOC_SITES", "1").env(&variable, value).stderr(log.reopen().unwrap());
        let profile = Profile::of(&Target::ready(&mut command));
        assert_eq!(profile.dump.metadata().sampling, Some(64));
        profile.expect(300_001, &["shop::large()", "all_sites", "main"]);
        assert!(std::fs::read_to_string(&log).unwrap().contains(&format!("ignoring {variable}")));
    }
}
