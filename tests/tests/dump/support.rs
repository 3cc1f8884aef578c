//! Starting targets, and running the tool on them.

use std::path::PathBuf;
use std::process::{Command, Output};
use std::time::{Duration, Instant};

use dfwmalloc_protocol::dump::{Dump, Row};
use dfwmalloc_protocol::reader;
use dfwmalloc_tests::{Target, compile, preloaded, program, stdout_of};

pub fn target_program() -> PathBuf {
    compile("tests/programs/dump/target.c", &["-ldl"])
}

/// A command that runs on the fragtool library, armed.
pub fn armed(executable: impl AsRef<std::ffi::OsStr>) -> Command {
    let mut command = preloaded("fragtool", executable);
    command.env("DFWMALLOC_FRAGTOOL", "1");
    command
}

/// Starts a program that says when it is ready.
pub fn start(command: &mut Command) -> Target {
    let mut target = Target::start(command);
    target.expect("ready");
    target
}

/// The armed `target.c`, after it has obeyed these commands.
pub fn target_after(commands: &[&str]) -> Target {
    let mut target = start(&mut armed(target_program()));
    commands.iter().for_each(|command| _ = tell(&mut target, command));
    target
}

#[track_caller]
pub fn tell(target: &mut Target, command: &str) -> String {
    target.send(command);
    target.read_line()
}

pub fn tool(arguments: &[&str]) -> Command {
    let mut command = program("dfwmalloc-fragtool");
    command.args(arguments);
    command
}

pub fn tool_on(pid: u32, arguments: &[&str]) -> Command {
    let mut command = tool(arguments);
    command.arg(pid.to_string());
    command
}

/// The command's program and arguments, started under the conditions that `launch.c` describes.
pub fn launched(conditions: &[(&str, i32)], command: &Command) -> Command {
    let mut launch = Command::new(compile("tests/programs/dump/launch.c", &[]));
    launch.args(conditions.iter().flat_map(|(word, number)| [word.to_string(), number.to_string()]));
    launch.arg("--").arg(command.get_program()).args(command.get_args());
    launch
}

/// Reads a dump, and checks the invariants that the reader does not demand of other writers.
#[track_caller]
pub fn parse(text: &str) -> Dump {
    let dump =
        reader::read(text.as_bytes(), reader::Options::default()).unwrap_or_else(|error| panic!("{error}"));
    assert!(text.starts_with("# dfwmalloc-dump 1\n") && dump.has_residency());
    for row in dump.rows() {
        assert_eq!(row.slot_size * row.total + row.management, row.size, "{row:?}");
    }
    dump
}

#[track_caller]
pub fn dump_of(pid: u32, arguments: &[&str]) -> Dump {
    let dump = parse(&stdout_of(&mut tool_on(pid, arguments)));
    assert_eq!(dump.metadata().skipped, 0);
    dump
}

pub fn method(dump: &Dump) -> &str {
    dump.metadata().method.as_deref().expect("a dump names its method")
}

/// The rows with a used slot, without their residency.
pub fn slots(dump: &Dump) -> Vec<Row> {
    let in_use = dump.rows().iter().filter(|row| row.used > 0);
    in_use.map(|row| Row { resident_mask: None, ..row.clone() }).collect()
}

pub fn used_of_size(dump: &Dump, slot_size: u64) -> u64 {
    dump.rows().iter().filter(|row| row.slot_size == slot_size).map(|row| row.used).sum()
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

#[track_caller]
pub fn assert_mentions(message: &str, phrases: &[&str]) {
    assert!(phrases.iter().all(|phrase| message.contains(phrase)), "expected {phrases:?} in: {message}");
}

/// The command must fail with these words, no panic and no data.
#[track_caller]
pub fn assert_refused(command: &mut Command, phrases: &[&str]) {
    assert_failure(&command.output().unwrap(), phrases);
}

#[track_caller]
pub fn assert_failure(output: &Output, phrases: &[&str]) {
    assert_mentions(&text(&output.stderr), phrases);
    assert!(matches!(output.status.code(), Some(1 | 2 | 125..=127)), "{output:?}");
    assert_eq!(text(&output.stdout), "");
}

/// Signals a process that the test started.
pub fn signal(pid: u32, number: i32) {
    // SAFETY: the call takes no pointer.
    assert_eq!(unsafe { libc::kill(pid as i32, number) }, 0);
}

/// Waits for a state of another process that only the kernel can show.
#[track_caller]
pub fn wait_until(mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !condition() {
        assert!(Instant::now() < deadline, "the condition never came true");
        std::thread::sleep(Duration::from_millis(1));
    }
}

pub fn proc_file(pid: u32, name: &str) -> String {
    text(&std::fs::read(format!("/proc/{pid}/{name}")).unwrap_or_default())
}
