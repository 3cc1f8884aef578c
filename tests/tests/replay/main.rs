//! `dfwmalloc-replay`, and the recorder in the debug library.

mod allocators;
mod generate;
mod record;
mod text;

use std::process::Output;

use dfwmalloc_tests::{assert_failure, number, program, saved};
use serde_json::Value;

const SAMPLE: &str = include_str!("../../programs/replay/version-1.trace");

/// Replays a trace from standard input.
fn replay(trace: impl AsRef<[u8]>, arguments: &[&str]) -> Output {
    program("dfwmalloc-replay")
        .arg("-")
        .args(arguments)
        .stdin(saved(trace).reopen().unwrap())
        .output()
        .unwrap()
}

#[track_caller]
fn json(trace: impl AsRef<[u8]>, arguments: &[&str]) -> Vec<Value> {
    let output = replay(trace, &[arguments, &["--json"]].concat());
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

#[track_caller]
fn assert_trace_refused(trace: &str, arguments: &[&str], message: &str) {
    let output = replay(trace, arguments);
    assert_failure(&output, &[message]);
    assert_eq!(output.status.code(), Some(1), "{trace}");
}

#[test]
fn overhead_splits_into_internal_and_external() {
    // The gap of 3,024 bytes is too small for the third block, so the heap grows by its 4,224.
    let rows =
        json("a 0 3000\na 1 1000\nf 0\na 2 4200\n", &["--policy", "first-fit", "--policy", "perfect-fit"]);
    let figures =
        |row: &Value| ["peak_payload", "peak_heap", "internal", "external"].map(|key| number(&row[key]));
    assert_eq!(rows[0]["name"], "first-fit");
    assert_eq!(rows.iter().map(figures).collect::<Vec<_>>(), [[5200, 8320, 48, 3072], [5200, 5248, 48, 0]]);
    assert_eq!(rows[0]["overhead"], 0.6);
}

#[test]
fn a_full_tiny_heap_is_reported_and_can_be_raised() {
    let trace = "a 0 3000\na 1 3000\nf 1\nr 0 3001\nf 0\n";
    let row = &json(trace, &["--policy", "tiny"])[0];
    assert_eq!(["peak_payload", "failed", "first_failed_line"].map(|key| number(&row[key])), [3000, 2, 2]);
    let table = String::from_utf8(replay(trace, &["--policy", "tiny"]).stdout).unwrap();
    assert!(table.contains("tiny ran out of memory at line 2"), "{table}");
    let row = &json(trace, &["--policy", "tiny", "--tiny-heap", "6005"])[0];
    assert_eq!(["peak_payload", "peak_heap", "failed"].map(|key| number(&row[key])), [6000, 6005, 0]);
}

#[test]
fn the_chart_has_a_line_for_each_heap() {
    let output = replay(SAMPLE, &["--policy", "best-fit", "--allocator", "glibc", "--svg", "-"]);
    let chart = String::from_utf8(output.stdout).unwrap();
    assert!(chart.starts_with("<svg") && chart.trim_end().ends_with("</svg>"), "{chart}");
    let texts: Vec<_> = chart.split(['<', '>']).map(str::trim).collect();
    for name in ["payload", "peak payload", "perfect-fit", "best-fit", "glibc"] {
        assert!(texts.contains(&name), "{name}");
    }
}

#[test]
fn the_chart_does_not_replace_the_trace_and_a_closed_stderr_is_no_panic() {
    let trace = saved(SAMPLE);
    let status = |chart: &std::path::Path| {
        let closed = std::io::pipe().unwrap().1;
        let mut command = program("dfwmalloc-replay");
        command.arg(trace.path()).arg("--svg").arg(chart).stderr(closed).output().unwrap().status.code()
    };
    assert_eq!([status("-".as_ref()), status(trace.path())], [Some(0), Some(1)]);
    assert_eq!(std::fs::read_to_string(&trace).unwrap(), SAMPLE);
}
