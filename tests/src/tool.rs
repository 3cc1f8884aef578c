//! Runs `dfwmalloc-fragtool`, and reads its dumps and its JSON.

use std::os::unix::process::CommandExt;
use std::process::Command;

use dfwmalloc_protocol::dump::Dump;
use dfwmalloc_protocol::reader;
use serde_json::Value;

use crate::{compile_library, program, stdout_of};

/// A command that runs the tool. Under `nohup` or a script's `&`, it would inherit that some signals are ignored.
pub fn tool(arguments: &[&str]) -> Command {
    let mut command = program("dfwmalloc-fragtool");
    let heed_signals = || {
        for signal in [libc::SIGHUP, libc::SIGINT, libc::SIGQUIT] {
            // SAFETY: the call takes no pointer.
            unsafe { libc::signal(signal, libc::SIG_DFL) };
        }
        Ok(())
    };
    // SAFETY: `signal` may be called between `fork` and `exec`.
    unsafe { command.args(arguments).pre_exec(heed_signals) };
    command
}

/// The same on a process. Unless the arguments set a timeout, it gets one that is enough on a loaded machine.
pub fn tool_on(pid: u32, arguments: &[&str]) -> Command {
    let mut command = tool(arguments);
    if !arguments.contains(&"--timeout") {
        command.args(["--timeout", "2m"]);
    }
    command.arg(pid.to_string());
    command
}

/// [`tool_on`], as where ptrace is restricted.
pub fn without_ptrace(pid: u32, arguments: &[&str]) -> Command {
    let mut command = tool_on(pid, arguments);
    command.env("LD_PRELOAD", compile_library("tests/programs/dump/no_ptrace.c", &[]));
    command
}

/// Reads a dump, and checks the invariants that the reader does not demand of other writers.
#[track_caller]
pub fn parse(text: &str) -> Dump {
    let dump =
        reader::read(text.as_bytes(), reader::Options::default()).unwrap_or_else(|error| panic!("{error}"));
    assert!(text.starts_with("# dfwmalloc-dump 1\n") && dump.has_residency());
    // The reader moves the padding of Python's pools to their end.
    for row in dump.rows().iter().filter(|row| !row.is_python()) {
        assert_eq!(row.slot_size * row.total + row.management, row.size, "{row:?}");
    }
    dump
}

/// A dump of a process, from which no block was skipped.
#[track_caller]
pub fn dump_of(pid: u32, arguments: &[&str]) -> Dump {
    let dump = parse(&stdout_of(&mut tool_on(pid, arguments)));
    assert_eq!(dump.metadata().skipped, 0);
    dump
}

/// How many slots of a size are used.
pub fn used_of_size(dump: &Dump, slot_size: u64) -> u64 {
    dump.rows().iter().filter(|row| row.slot_size == slot_size).map(|row| row.used).sum()
}

/// What a command prints with `--json`.
#[track_caller]
pub fn json_of(command: &mut Command) -> Value {
    serde_json::from_str(&stdout_of(command.arg("--json"))).expect("the output is JSON")
}

/// The report on a process.
#[track_caller]
pub fn report_of(pid: u32) -> Value {
    json_of(&mut tool_on(pid, &["report"]))
}

/// A value that must be a whole number.
#[track_caller]
pub fn number(value: &Value) -> u64 {
    value.as_u64().unwrap_or_else(|| panic!("{value} is no whole number"))
}

/// A value that must be a list.
#[track_caller]
pub fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap_or_else(|| panic!("{value} is no list"))
}

/// What a remedy would save, if the report gives it.
#[track_caller]
pub fn price(report: &Value, action: &str) -> Option<u64> {
    list(&report["remedies"]).iter().find(|it| it["action"] == action).map(|it| number(&it["bytes"]))
}
