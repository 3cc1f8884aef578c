//! What the end-to-end tests share: the built files, a C compiler, programs that talk by lines, and the tool.

mod assert;
mod build;
mod other_glibc;
mod process;
mod redis;
mod run;
mod skip;
mod target;
mod tool;
mod used_slots;

pub use assert::{MIB, assert_mentions, assert_near};
pub use build::{armed, case, compile, compile_library, dist, library, preloaded, program, root};
pub use other_glibc::OtherGlibc;
pub use process::{comes_true, counted, gcore, proc_file, signal, wait_until};
pub use redis::Redis;
pub use run::{assert_failure, assert_refused, last_words, saved, stderr_of, stdout_of, text};
pub use skip::{is_root_or_skip, skip};
pub use target::Target;
pub use tool::{
    dump_of, json_of, list, number, parse, price, report_of, tool, tool_on, used_of_size, without_ptrace,
};
pub use used_slots::UsedSlots;
