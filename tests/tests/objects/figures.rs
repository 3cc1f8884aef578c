//! The report on a process, as JSON.

use std::ops::RangeInclusive;
use std::process::Command;

use dfwmalloc_tests::{Target, program, stdout_of};
use serde_json::Value;

pub fn ready(command: &mut Command) -> Target {
    let mut target = Target::start(command);
    target.expect("ready");
    target
}

pub fn tool() -> Command {
    program("dfwmalloc-fragtool")
}

pub fn json_of(command: &mut Command) -> Value {
    serde_json::from_str(&stdout_of(command.arg("--json"))).unwrap()
}

pub fn report(target: &Target) -> Value {
    json_of(tool().arg("report").arg(target.pid().to_string()))
}

#[track_caller]
pub fn number(value: &Value) -> u64 {
    value.as_u64().unwrap_or_else(|| panic!("{value} is no number"))
}

#[track_caller]
pub fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap_or_else(|| panic!("{value} is no list"))
}

/// The objects of the types with this name.
pub fn count(report: &Value, name: &str) -> u64 {
    list(&report["types"]).iter().filter(|it| it["name"] == name).map(|it| number(&it["count"])).sum()
}

/// The first type must be this one, and pin nearly all that is pinned.
#[track_caller]
pub fn assert_pinned_by(report: &Value, name: &str, objects: RangeInclusive<u64>) {
    let (first, pinned) = (&report["types"][0], number(&report["ledger"]["free_pinned"]));
    assert!(first["name"] == name && objects.contains(&number(&first["count"])), "{first}");
    assert!((pinned * 9 / 10..=pinned).contains(&number(&first["pinned_bytes"])), "{first} of {pinned}");
}

/// The type that `diff` lists first after the target has obeyed a line, and how many objects it gained.
pub fn growth(target: &mut Target, line: &str) -> (String, u64) {
    let folder = tempfile::tempdir().unwrap();
    let (before, pid) = (folder.path().join("before"), target.pid().to_string());
    stdout_of(tool().arg(&pid).arg("-o").arg(&before));
    target.send(line);
    target.expect("ready");
    let changes = json_of(tool().arg("diff").arg(&before).arg(&pid));
    let name = changes["types"][0]["name"].as_str().unwrap();
    assert!(stdout_of(tool().arg("diff").arg(&before).arg(&pid)).contains(name));
    (name.into(), number(&changes["types"][0]["count"]))
}
