//! Starting `target.c`, and comparing its dumps.

use std::path::PathBuf;
use std::process::Command;

use dfwmalloc_protocol::dump::{Dump, Row};
use dfwmalloc_tests::{Target, armed, compile};

pub fn target_program() -> PathBuf {
    compile("tests/programs/dump/target.c", &["-ldl"])
}

/// The armed `target.c`, after it has obeyed these commands.
pub fn target_after(commands: &[&str]) -> Target {
    Target::ready(&mut armed("fragtool", target_program())).after(commands)
}

/// The command's program and arguments, started under the conditions that `launch.c` describes.
pub fn launched(conditions: &[(&str, i32)], command: &Command) -> Command {
    let mut launch = Command::new(compile("tests/programs/dump/launch.c", &[]));
    launch.args(conditions.iter().flat_map(|(word, number)| [word.to_string(), number.to_string()]));
    launch.arg("--").arg(command.get_program()).args(command.get_args());
    launch
}

pub fn method(dump: &Dump) -> &str {
    dump.metadata().method.as_deref().expect("a dump names its method")
}

/// The rows with a used slot, without their residency.
pub fn slots(dump: &Dump) -> Vec<Row> {
    let in_use = dump.rows().iter().filter(|row| row.used > 0);
    in_use.map(|row| Row { resident_mask: None, ..row.clone() }).collect()
}
