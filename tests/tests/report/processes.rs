//! The ledger and the verdicts, on a program built to have each fault.

use serde_json::Value;

use dfwmalloc_tests::MIB;

use crate::assert_fits_a_screen;
use crate::faulty::{Faulty, part};

#[test]
fn the_ledger_adds_up_to_the_kernels_figure() {
    let mut program = Faulty::start();
    for steps in ["churn 1", "grow 48 8, grow 3000 8, grow 300000 8, thread 8", "thin 50", "reserve 64"] {
        program.run(steps);
        let report = program.report();
        let total: u64 = report["ledger"].as_object().unwrap().keys().map(|name| part(&report, name)).sum();
        assert_eq!(report["rss_anon"], total, "{steps}: {report:#}");
        assert!(total.abs_diff(program.rss_anon()) < MIB, "{steps}: {report:#}");
        assert!(part(&report, "outside_heap") < total / 50 + 2 * MIB, "{steps}: {report:#}");
    }
}

#[test]
fn a_dense_heap_is_healthy() {
    let mut program = Faulty::start();
    program.run("grow 256 88, thread 8");
    let text = program.ask("report");
    assert!(text.starts_with("faults (pid "), "{text}");
    assert!(text.contains("The heap is healthy") && text.contains("sleeper ("), "{text}");
    let first_class = text.lines().skip_while(|line| !line.starts_with("Size class")).nth(1).unwrap();
    assert!(first_class.starts_with("256 B"), "{text}");
    assert!((96 * MIB..99 * MIB).contains(&part(&program.report(), "used")));
}

#[test]
fn every_remedy_is_counted_on_one_screen() {
    let mut program = Faulty::start();
    for size in [64, 96, 128, 160, 192, 224, 256] {
        program.run(&format!("grow {size} 4"));
    }
    program.run("thin 8");
    let text = program.ask("report");
    assert_fits_a_screen(&text);
    assert!(text.contains("more classes: --top lists them"), "{text}");
}

#[test]
fn sites_that_pin_little_are_summed() {
    let mut program = Faulty::start_with(&[("DFWMALLOC_SITES", "1"), ("DFWMALLOC_SITES_RATE", "1")]);
    program.run("grow 256 8, thin 8");
    let text = program.ask("report");
    assert_fits_a_screen(&text);
    assert!(text.contains("\n#1 ") && text.contains("grow (faults.c:") && !text.contains("\n#2 "), "{text}");
    assert!(program.report()["sites"].as_array().unwrap().len() > 1);
}

fn verdict_after(series: &[&str]) -> Value {
    Faulty::start().diff_after(series).0
}

#[test]
fn a_leak_is_live_data_that_grew() {
    let diff = verdict_after(&["grow 256 8", "grow 96 4, churn 100", "grow 96 4, churn 100"]);
    assert_eq!(diff["findings"], serde_json::json!(["live data grew"]));
    assert_eq!(
        [&diff["size_classes"][0]["slot_size"], &diff["size_classes"][0]["live"]],
        [96, 4 * MIB / 96 * 96 * 2]
    );
}

#[test]
fn scattered_survivors_are_fragmentation() {
    assert_eq!(verdict_after(&["grow 256 16", "thin 8"])["verdict"], "fragmentation");
    assert_eq!(verdict_after(&["churn 1", "grow 256 32, thin 100"])["verdict"], "fragmentation");
}

#[test]
fn a_burst_that_is_freed_is_memory_kept() {
    assert_eq!(verdict_after(&["churn 1", "grow 256 16, thin 0"])["verdict"], "free memory kept");
}

#[test]
fn churn_is_steady() {
    assert_eq!(
        verdict_after(&["grow 256 16, churn 10", "churn 500", "churn 500", "churn 500"])["verdict"],
        "steady"
    );
}
