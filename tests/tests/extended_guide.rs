//! The guide's commands run as written, print the lines that it shows, and get the memory back.

#![cfg(feature = "extended")]

use std::process::Command;

use dfwmalloc_tests::{dist, root, stdout_of};

/// What stays the same from run to run in a line of output: its words, without figures, units and bars.
fn words(line: &str) -> Vec<&str> {
    let is_word =
        |word: &&str| word.contains(char::is_alphabetic) && !word.contains(|it: char| it.is_ascii_digit());
    line.split_whitespace()
        .filter(is_word)
        .filter(|word| !word.trim_end_matches([',', '.']).ends_with('B'))
        .collect()
}

/// Runs the commands under a heading, and returns their output.
fn follow(heading: &str) -> String {
    let guide = std::fs::read_to_string(root().join("docs/guide.md")).unwrap();
    let section = guide.split("\n## ").find(|section| section.starts_with(heading)).unwrap();
    let blocks = |kind| section.split("```").filter_map(|block| block.strip_prefix(kind)).collect::<String>();
    // If a command fails or a server never starts, neither it nor the script may outlive the test.
    let script = format!("trap 'kill $pid $! 2>/dev/null || true; wait' EXIT\n{}", blocks("sh\n"));
    let folder = tempfile::tempdir().unwrap();
    let mut bash = Command::new("timeout");
    bash.args(["600", "bash", "-ec", &script]).current_dir(&folder);
    bash.env("PATH", format!("{}:{}", dist("bin").display(), std::env::var("PATH").unwrap()));
    let output = stdout_of(bash.env("examples", root().join("examples")).env("PYTHONDONTWRITEBYTECODE", "1"));
    for shown in blocks("text\n").lines() {
        assert!(output.lines().any(|line| words(line) == words(shown)), "{shown}\n\n{output}");
    }
    output
}

/// The figure in MiB at the end of the last piece of output that lies between `before` and `after`.
fn last_figure(output: &str, before: &str, after: &str) -> f64 {
    let piece = output.rsplit_once(before).and_then(|(_, rest)| Some(rest.split_once(after)?.0));
    piece.and_then(|it| it.split_whitespace().last()?.parse().ok()).unwrap_or_else(|| panic!("{output}"))
}

#[test]
fn the_cxx_server_is_cured_by_a_plan() {
    let output = follow("A C++ server");
    assert!(last_figure(&output, "RSS after", "MiB") < 45.0, "{output}");
}

#[test]
fn the_python_workers_shrink_on_our_library() {
    let output = follow("A Python service");
    assert!(last_figure(&output, "The figures in top add up to", "MiB") < 250.0, "{output}");
}

#[test]
fn redis_gets_its_memory_back() {
    let output = follow("Redis");
    assert!(last_figure(&output, "RSS after", "MiB") < 80.0, "{output}");
}
