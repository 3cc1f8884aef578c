//! Shaping a heap with `heap.c`, and asking the tool about it.

use std::path::PathBuf;
use std::process::Command;

use dfwmalloc_protocol::dump::Dump;
use dfwmalloc_protocol::reader;
use dfwmalloc_tests::{Target, compile, program, stdout_of};
use serde_json::Value;

pub const SOURCE: &str = "tests/programs/glibc/heap.c";
pub const MIB: u64 = 1 << 20;

pub fn heap_program(flags: &[&str]) -> PathBuf {
    compile(SOURCE, flags)
}

/// The program, after it has obeyed these commands.
pub fn shaped(command: &mut Command, steps: &[&str]) -> Target {
    let mut target = Target::start(command);
    target.expect("ready");
    steps.iter().for_each(|step| _ = tell(&mut target, step));
    target
}

pub fn on_glibc(steps: &[&str]) -> Target {
    shaped(&mut Command::new(heap_program(&[])), steps)
}

#[track_caller]
pub fn tell(target: &mut Target, step: &str) -> String {
    target.send(step);
    target.read_line()
}

/// The address and the usable size of each block that the program holds.
pub fn held(target: &mut Target) -> Vec<(u64, u64)> {
    let pair =
        |text: &str| text.split_once(':').map(|(a, b)| (a.parse().unwrap(), b.parse().unwrap())).unwrap();
    tell(target, "held").split_whitespace().map(pair).collect()
}

pub fn tool(arguments: &[&str], pid: u32) -> Command {
    let mut command = program("dfwmalloc-fragtool");
    command.args(arguments).args(["--timeout", "60s"]).arg(pid.to_string());
    command
}

/// Reads a dump, and checks the invariant that the reader does not demand of other writers.
#[track_caller]
pub fn parse(text: &[u8]) -> Dump {
    let dump = reader::read(text, reader::Options::default()).unwrap_or_else(|error| panic!("{error}"));
    // The reader moves the padding of Python's pools to their end.
    assert!(
        dump.rows()
            .iter()
            .filter(|row| !row.is_python())
            .all(|row| row.slot_size * row.total + row.management == row.size)
    );
    dump
}

#[track_caller]
pub fn dump_of(pid: u32) -> Dump {
    parse(stdout_of(&mut tool(&[], pid)).as_bytes())
}

#[track_caller]
pub fn report_of(pid: u32) -> Value {
    serde_json::from_str(&stdout_of(&mut tool(&["report", "--json"], pid))).unwrap()
}

/// Whether the dump shows the first and the last byte of a block as used.
pub fn is_used(dump: &Dump, (address, size): (u64, u64)) -> bool {
    // A block's last word lies in the next chunk's header.
    [address, address + size - 9].into_iter().all(|address| {
        let row = dump.row_at(address).map(|index| &dump.rows()[index]);
        row.is_some_and(|row| row.slot_at(address).is_some_and(|slot| row.used_mask.get(slot)))
    })
}

/// A figure of the process's page tables, such as `Anonymous`, in bytes.
pub fn counted(pid: u32, name: &str) -> u64 {
    let text = std::fs::read_to_string(format!("/proc/{pid}/smaps_rollup")).unwrap();
    let line = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).unwrap();
    line.trim().trim_end_matches(" kB").parse::<u64>().unwrap() << 10
}

/// What `malloc_trim(0)` returns.
pub fn trim(target: &mut Target) -> u64 {
    let before = counted(target.pid(), "Anonymous");
    tell(target, "trim");
    before.saturating_sub(counted(target.pid(), "Anonymous"))
}

#[track_caller]
pub fn assert_near(found: u64, expected: u64, margin: u64) {
    assert!(found.abs_diff(expected) <= margin, "{found} is not within {margin} of {expected}");
}

#[track_caller]
pub fn assert_mentions(text: &str, phrases: &[&str]) {
    assert!(phrases.iter().all(|phrase| text.contains(phrase)), "expected {phrases:?} in: {text}");
}
