//! Who made the holes: the advice is right, and "if moved" is what moving saves.

use std::process::Command;

use dfwmalloc_tests::{Target, armed};
use serde_json::Value;

use crate::profile::{Profile, function_of, optimised};

const MIB: f64 = (1 << 20) as f64;

pub fn heap(case: &str, size: u32) -> Command {
    let mut command = armed("fragtool", optimised("holes.c", &[]));
    command.args([case, &size.to_string()]);
    command
}

/// The resident bytes that a run ends with.
pub fn resident(command: &mut Command) -> f64 {
    Target::start(command).read_line().parse().unwrap()
}

/// At a rate that keeps the error of 48 MiB to a few percent.
pub fn profile(case: &str, size: u32) -> Profile {
    let mut target =
        Target::start(heap(case, size).env("DFWMALLOC_SITES", "1").env("DFWMALLOC_SITES_RATE", "4"));
    target.read_line();
    Profile::of(&target)
}

/// The first function of the report, what it promises, and what moving it saves.
fn try_moving(case: &str, size: u32) -> (Value, f64, f64) {
    let worst = profile(case, size).json()["functions"][0].take();
    let saved = resident(&mut heap(case, size)) - resident(heap(case, size).arg("apart"));
    let promised = worst["pinned_alone_bytes"].as_f64().unwrap();
    println!("{case} {size}: promised {:.1} MiB, saved {:.1} MiB", promised / MIB, saved / MIB);
    (worst, promised, saved)
}

#[test]
fn a_site_among_its_own_dead_blocks_is_promised_nothing() {
    for size in [200, 5000] {
        let (worst, promised, saved) = try_moving("own_holes", size);
        assert_eq!((function_of(&worst["frames"]), &worst["cure"]), ("open_session", &"compact".into()));
        assert!(worst["pinned_bytes"].as_f64().unwrap() > MIB && worst["among"].is_null(), "{worst}");
        assert!(promised < 0.1 * MIB && saved < 0.5 * MIB, "{promised} {saved}");
    }
    assert!(profile("own_holes", 200).report("--stacks").contains("Among its own dead blocks: compact it"));
}

#[test]
fn a_site_among_other_dead_blocks_is_promised_what_moving_saves() {
    for (case, size) in [("scattered", 200), ("scattered", 1500), ("scattered", 5000), ("oldest_close", 200)]
    {
        let (worst, promised, saved) = try_moving(case, size);
        assert_eq!((function_of(&worst["frames"]), &worst["cure"]), ("open_session", &"move".into()));
        assert!(worst["among"][1].as_str().unwrap().starts_with("take_request ("), "{worst}");
        assert!((promised / saved - 1.0).abs() < 0.2, "{case} {size}: {promised} {saved}");
    }
    let text = profile("scattered", 200).report("--by=pinned");
    assert!(text.contains("Move it: it lies among dead blocks of take_request (holes.c:"), "{text}");
    assert!(text.lines().take(5).any(|line| line.contains("restart with a plan")), "{text}");
    assert!(!profile("own_holes", 200).report("--by=pinned").contains("plan"));
}

#[test]
fn the_holes_that_a_site_takes_along_are_not_promised() {
    let (worst, promised, saved) = try_moving("most_close", 200);
    assert!(saved < 0.7 * worst["pinned_bytes"].as_f64().unwrap(), "{worst} {saved}");
    assert!((promised / saved - 1.0).abs() < 0.3, "{promised} {saved}");
}

#[test]
fn sites_that_pin_the_same_pages_must_move_together() {
    let (worst, promised, saved) = try_moving("neighbours", 200);
    assert_eq!(worst["cure"], "move_with_neighbours");
    assert!(promised < saved / 10.0, "{promised} {saved}");
}

#[test]
fn a_dump_without_holes_gives_a_bound_and_no_advice() {
    let text = profile("own_holes", 200).text;
    let old =
        Profile::parse(text.split_inclusive('\n').filter(|line| !line.starts_with("# hole:")).collect());
    let report = old.json();
    assert!(report["sampling"]["knows_holes"] == false && report["sites"][0]["cure"].is_null(), "{report}");
    assert!(old.report("--by=pinned").contains('≤'));
}
