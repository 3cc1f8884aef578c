//! The guide's commands run as written, and end as it says.

#![cfg(feature = "extended")]

use std::process::Command;

use dfwmalloc_tests::{dist, root, stdout_of};

#[test]
fn redis_gets_its_memory_back() {
    let guide = std::fs::read_to_string(root().join("docs/guide.md")).unwrap();
    let commands: String = guide.split("```").filter_map(|block| block.strip_prefix("sh\n")).collect();
    // If a command fails, Redis must not outlive the test.
    let script = format!("trap 'kill $! 2>/dev/null || true; wait' EXIT\n{commands}");
    let path = format!("{}:{}", dist("bin").display(), std::env::var("PATH").unwrap());
    let folder = tempfile::tempdir().unwrap();
    let output =
        stdout_of(Command::new("bash").args(["-ec", &script]).env("PATH", path).current_dir(&folder));

    for part in ["Verdict: fragmentation", "The heap is fragmented", "Repack 208 B", "\n50000\n"] {
        assert!(output.contains(part), "{part}: {output}");
    }
    let after = output.lines().find_map(|line| line.strip_prefix("RSS after")?.strip_suffix("MiB"));
    assert!(after.is_some_and(|mebibytes| mebibytes.trim().parse::<f64>().unwrap() < 80.0), "{output}");
}
