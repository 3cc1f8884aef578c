//! Dumps and traces that a release wrote open, whole, and give the figures that its own tools gave.
//!
//! Each folder of `tests/released` is named for a release. Its `dump.txt` is of `examples/fragment.c` with call sites on,
//! and its `trace.txt` of `ls -l`. The JSON files are what that release's `report` and `dfwmalloc-replay` made of them.

use std::path::PathBuf;

use dfwmalloc_tests::{program, root, stdout_of};
use serde_json::Value;

fn releases() -> Vec<PathBuf> {
    let folders: Vec<_> =
        root().join("tests/released").read_dir().unwrap().map(|it| it.unwrap().path()).collect();
    assert!(!folders.is_empty());
    folders
}

/// Every key of `then` is in `now` with the same value.
fn assert_kept(then: &Value, now: &Value, path: &str) {
    match (then, now) {
        (Value::Object(then), Value::Object(now)) => {
            for (key, value) in then {
                let later = now.get(key).unwrap_or_else(|| panic!("{path}.{key} is gone"));
                assert_kept(value, later, &format!("{path}.{key}"));
            }
        }
        (Value::Array(then), Value::Array(now)) if then.len() == now.len() => {
            then.iter().zip(now).for_each(|(then, now)| assert_kept(then, now, path));
        }
        _ => assert_eq!(then, now, "{path}"),
    }
}

fn assert_same_json(tool: &[&str], input: &str, saved: &str) {
    for folder in releases() {
        let now = stdout_of(program(tool[0]).args(&tool[1..]).args([input, "--json"]).current_dir(&folder));
        let then = std::fs::read_to_string(folder.join(saved)).unwrap();
        let [then, now] = [then, now].map(|text| serde_json::from_str(&text).unwrap());
        assert_kept(&then, &now, saved);
    }
}

#[test]
fn a_dump_gives_the_same_report() {
    assert_same_json(&["dfwmalloc-fragtool", "report"], "dump.txt", "report.json");
}

#[test]
fn a_dump_is_drawn() {
    for folder in releases() {
        let picture = stdout_of(program("dfwmalloc-svg").arg(folder.join("dump.txt")));
        assert!(picture.contains("id=\"map\"") && picture.contains("fragment.c"));
    }
}

#[test]
fn a_trace_gives_the_same_replay() {
    assert_same_json(&["dfwmalloc-replay"], "trace.txt", "replay.json");
}
