//! Each remedy, applied as the report words it.

use std::process::Command;

use dfwmalloc_tests::{MIB, Target, assert_near, comes_true, library, report_of, stdout_of, tool_on};

use crate::support::*;

/// The price and its accuracy, if the report gives this remedy.
fn rated_price(target: &Target, action: &str) -> Option<(u64, String)> {
    let report = report_of(target.pid());
    let remedy = report["remedies"].as_array().unwrap().iter().find(|it| it["action"] == action)?;
    Some((remedy["bytes"].as_u64().unwrap(), remedy["accuracy"].as_str().unwrap().into()))
}

/// The program, restarted with the settings that the report prints and whose names start so.
fn restarted(target: &Target, prefix: &str) -> Command {
    let text = stdout_of(&mut tool_on(target.pid(), &["report"]));
    let settings = text.split_whitespace().filter(|word| word.starts_with(prefix));
    let mut command = Command::new(heap_program(&[]));
    command.envs(settings.filter_map(|word| word.trim_end_matches('.').split_once('=')));
    assert_ne!(command.get_envs().count(), 0, "{text}");
    command
}

fn saving(before: &Target, after: &Target) -> u64 {
    anonymous(before).saturating_sub(anonymous(after))
}

#[test]
fn malloc_trim_returns_its_price_and_is_the_only_remedy_of_its_kind() {
    let mut target = on_glibc(&["thin 200 200 250000 50"]);
    let (bytes, accuracy) = rated_price(&target, "malloc_trim").unwrap();
    assert!(bytes > 25 * MIB && accuracy == "exact");
    for action in ["trim", "repack", "malloc_arena_max", "malloc_thresholds"] {
        assert_eq!(rated_price(&target, action), None);
    }
    assert_near(trim(&mut target), bytes, bytes / 100);
    assert_eq!(rated_price(&target, "malloc_trim"), None);
}

#[test]
fn a_limit_on_arenas_saves_nearly_its_bound_where_threads_take_turns() {
    for (threads, least_percent) in [(3, 90), (12, 75)] {
        let steps = vec!["thread thin 1000 3000 3000 100"; threads];
        let target = on_glibc(&steps);
        let (bytes, accuracy) = rated_price(&target, "malloc_arena_max").unwrap();
        let limited = Target::ready(&mut restarted(&target, "MALLOC_ARENA_MAX")).after(&steps);
        let saved = saving(&target, &limited);
        assert_eq!(accuracy, "bound");
        assert!((bytes * least_percent / 100..bytes * 102 / 100).contains(&saved), "{saved} of {bytes}");
        assert_ne!(report_of(limited.pid())["glibc"]["arena_max"], serde_json::Value::Null);
    }
}

#[test]
fn many_idle_threads_are_better_off_with_no_tcache_than_with_fewer_arenas() {
    let steps = ["thread thin 1 1000 900 0"; 150];
    // As on a machine with one processor.
    let eight_arenas = ("MALLOC_ARENA_MAX", "8");
    let target = Target::ready(Command::new(heap_program(&[])).envs([eight_arenas])).after(&steps);
    let (bytes, accuracy) = rated_price(&target, "malloc_tcache").unwrap();
    assert_eq!(accuracy, "bound");
    assert!(rated_price(&target, "malloc_arena_max").is_none_or(|(other, _)| other < bytes / 5));
    let without = Target::ready(restarted(&target, "GLIBC_TUNABLES").envs([eight_arenas])).after(&steps);
    assert_near(saving(&target, &without), bytes, bytes / 5);
}

#[test]
fn fixed_thresholds_save_what_their_rise_cost() {
    const RISE: &str = "thin 20000000 20000000 1 0";
    let in_holes = [RISE, "interleave 5000 1000000 40"];
    let in_tops = [RISE, "thread thin 2000 2000 8000 0", "thread thin 900000 900000 20 0"];
    for steps in [&in_holes[..], &in_tops] {
        let target = on_glibc(steps);
        let (bytes, _) = rated_price(&target, "malloc_thresholds").unwrap();
        let mut command = restarted(&target, "MALLOC_");
        let fixed = Target::ready(command.env_remove("MALLOC_ARENA_MAX")).after(steps);
        assert_near(saving(&target, &fixed), bytes, bytes / 10);
    }
    // Here they have risen too, but small chunks made the holes.
    let target = on_glibc(&[RISE, "thin 300 300 150000 3000"]);
    assert!(
        rated_price(&target, "malloc_trim").is_some() && rated_price(&target, "malloc_thresholds").is_none()
    );
}

/// What the restart has saved once its background thread has returned `least`, or has had ample time to.
fn saving_on_dfwmalloc(target: &Target, steps: &[&str], least: u64) -> u64 {
    let mut command = restarted(target, "DFWMALLOC_BACKGROUND");
    let ours = Target::ready(command.env("LD_PRELOAD", library("fragtool"))).after(steps);
    comes_true(|| saving(target, &ours) >= least);
    saving(target, &ours)
}

#[test]
fn dfwmalloc_returns_the_free_pages_unasked() {
    let steps = ["thin 200 200 250000 50"];
    let target = on_glibc(&steps);
    let (bytes, accuracy) = rated_price(&target, "restart_on_dfwmalloc").unwrap();
    assert_eq!(accuracy, "estimate");
    assert_near(saving_on_dfwmalloc(&target, &steps, bytes * 9 / 10), bytes, bytes / 10);
}

#[test]
fn dfwmalloc_saves_nearly_its_bound_where_another_size_left_the_holes() {
    let steps = ["interleave 40 2000 20000"];
    let target = on_glibc(&steps);
    let (bytes, accuracy) = rated_price(&target, "restart_on_dfwmalloc").unwrap();
    assert_eq!((&*accuracy, rated_price(&target, "malloc_trim")), ("bound", None));
    assert_near(saving_on_dfwmalloc(&target, &steps, bytes * 9 / 10), bytes, bytes / 10);
}

#[test]
fn a_dense_heap_gets_no_remedy() {
    let report = report_of(on_glibc(&["thin 200 200 100000 1"]).pid());
    assert_eq!((report["healthy"].as_bool(), report["remedies"].as_array().unwrap().len()), (Some(true), 0));
}
