//! What the report and `diff` say of types.

use std::ops::RangeInclusive;

use dfwmalloc_tests::{Target, json_of, list, number, stdout_of, tool, tool_on};
use serde_json::Value;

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
    stdout_of(tool_on(target.pid(), &[]).arg("-o").arg(&before));
    assert_eq!(target.tell(line), "ready");
    let changes = json_of(tool(&["diff"]).arg(&before).arg(&pid));
    let name = changes["types"][0]["name"].as_str().unwrap();
    assert!(stdout_of(tool(&["diff"]).arg(&before).arg(&pid)).contains(name));
    (name.into(), number(&changes["types"][0]["count"]))
}
