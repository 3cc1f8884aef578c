//! Shaping a heap with `heap.c`, and measuring it.

use std::path::PathBuf;
use std::process::Command;

use dfwmalloc_protocol::dump::Dump;
use dfwmalloc_tests::{Target, compile, counted};

pub const SOURCE: &str = "tests/programs/glibc/heap.c";

pub fn heap_program(flags: &[&str]) -> PathBuf {
    compile(SOURCE, flags)
}

/// The program, after it has obeyed these commands.
pub fn on_glibc(steps: &[&str]) -> Target {
    Target::ready(&mut Command::new(heap_program(&[]))).after(steps)
}

/// The address and the usable size of each block that the program holds.
pub fn held(target: &mut Target) -> Vec<(u64, u64)> {
    let pair =
        |text: &str| text.split_once(':').map(|(a, b)| (a.parse().unwrap(), b.parse().unwrap())).unwrap();
    target.tell("held").split_whitespace().map(pair).collect()
}

/// Whether the dump shows the first and the last byte of a block as used.
pub fn is_used(dump: &Dump, (address, size): (u64, u64)) -> bool {
    // A block's last word lies in the next chunk's header.
    [address, address + size - 9].into_iter().all(|address| {
        let row = dump.row_at(address).map(|index| &dump.rows()[index]);
        row.is_some_and(|row| row.slot_at(address).is_some_and(|slot| row.used_mask.get(slot)))
    })
}

/// The anonymous memory in the process's page tables.
pub fn anonymous(target: &Target) -> u64 {
    counted(target.pid(), "smaps_rollup", "Anonymous")
}

/// What `malloc_trim(0)` returns.
pub fn trim(target: &mut Target) -> u64 {
    let before = anonymous(target);
    target.tell("trim");
    before.saturating_sub(anonymous(target))
}
