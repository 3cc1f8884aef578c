//! Heaps of each shape, checked against what the program holds, against `mallinfo` and against `malloc_trim`.

use std::process::Command;

use dfwmalloc_analysis::Analysis;
use dfwmalloc_protocol::dump::{Dump, Glibc, Packing, Unread};
use dfwmalloc_tests::{MIB, Target, assert_near, dump_of};

use crate::support::*;

/// Starts `heap.c`, on whichever glibc.
pub type Program<'a> = &'a dyn Fn() -> Command;

/// What the C library holds for a thread: its tcache and its table of thread-local data. A static one has more.
const LIBRARY_BYTES: u64 = 6 << 10;

/// Returns the dump from before the trim.
fn check(program: Program, steps: &[&str]) -> Dump {
    let mut target = Target::ready(&mut program()).after(steps);
    let blocks = held(&mut target);
    let dump = dump_of(target.pid(), &[]);
    let (analysis, glibc) = (Analysis::new(&dump), glibc_of(&dump));
    assert_eq!(glibc.unread, Unread::default());
    assert_eq!(blocks.iter().find(|block| !is_used(&dump, **block)), None);
    // So every other chunk is free, in whichever bin.
    let is_mapped = |address| dump.rows()[dump.row_at(address).unwrap()].packing == Packing::Regular;
    let chunks: u64 =
        blocks.iter().map(|&(address, size)| if is_mapped(address) { size } else { size + 8 }).sum();
    let library = analysis.heap.live.checked_sub(chunks).unwrap();
    assert!(library <= LIBRARY_BYTES * glibc.arenas.len() as u64, "{library} more bytes are used");
    assert_eq!(
        analysis.classes.iter().map(|class| class.usage).sum::<dfwmalloc_analysis::Usage>(),
        analysis.heap
    );

    let info: Vec<u64> = target.tell("mallinfo").split_whitespace().flat_map(str::parse).collect();
    let size_of = |packing| dump.rows().iter().filter(|row| row.packing == packing).map(|row| row.size).sum();
    assert_eq!(size_of(Packing::Regular), info[2]);
    assert_eq!(glibc.arenas.values().map(|arena| arena.fast).sum::<u64>(), info[3]);
    // glibc counts what the program took with `sbrk` as its own.
    if !steps.iter().any(|step| step.starts_with("sbrk")) {
        assert_near(size_of(Packing::Glibc), info[0], 16);
    }

    let price = analysis.ledger.free_releasable;
    assert_near(trim(&mut target), price, price / 100 + (32 << 10));
    // The insides of free chunks are gone now, and must not be needed.
    let after = dump_of(target.pid(), &[]);
    assert_eq!(
        (glibc_of(&after).unread, Analysis::new(&after).heap.live),
        (Unread::default(), analysis.heap.live)
    );
    assert_near(Analysis::new(&after).ledger.free_releasable, 0, 32 << 10);
    dump
}

fn glibc_of(dump: &Dump) -> &Glibc {
    dump.metadata().glibc.as_ref().unwrap_or_else(|| panic!("{:?}", dump.metadata()))
}

pub fn every_kind_of_bin(program: Program) {
    let steps = [
        "thin 1 1200 8000 30",
        "thread thin 1 9000 1500 8",
        "thread thin 1 120 40000 150",
        "thin 24 100 30000 200",
    ];
    let dump = check(program, &steps);
    assert_eq!(glibc_of(&dump).arenas.values().map(|arena| arena.threads).collect::<Vec<_>>(), [1, 1, 1]);
    assert!(Analysis::new(&dump).ledger.free_releasable > 2 * MIB);
}

pub fn threads_with_several_heaps(program: Program) {
    // The second thread's fast chunks would merge with its top, which no trim returns.
    let dump = check(program, &["thread thin 3000 9000 24000 20", "thread thin 100 100 80000 0"]);
    let analysis = Analysis::new(&dump);
    let usage = |id| analysis.arenas.iter().find(|arena| arena.id == id).unwrap().usage;
    assert!(usage(1).size > 128 * MIB && usage(1).free_releasable > 100 * MIB, "{:?}", usage(1));
    assert!(usage(2).free_releasable < 64 << 10, "{:?}", usage(2));
    assert!(glibc_of(&dump).arenas[&2].tcache >= 7 * 112);
}

pub fn mapped_chunks(program: Program) {
    let steps = [
        "thin 140000 900000 20 1",
        "aligned 4096 1048576",
        "aligned 64 524288",
        "aligned 2097152 4194304",
        "untouched 300000000",
        "thread thin 200000 300000 5 1",
    ];
    let dump = check(program, &steps);
    assert_eq!(dump.rows().iter().filter(|row| row.packing == Packing::Regular).count(), 29);
    assert!(Analysis::new(&dump).ledger.used < 30 * MIB);
}

pub fn brk_that_failed(program: Program) {
    let steps = [
        "thin 500 500 2000 1",
        "block-brk",
        "thin 2000 6000 2000 9",
        "untouched 5000000",
        "thin 9000 9000 2000 9",
    ];
    let dump = check(program, &steps);
    let rows = dump.rows();
    assert!(rows[rows.len() - 1].address - rows[0].address > 1 << 30);
}

pub fn sbrk_by_the_program(program: Program) {
    // With other memory at the break, a trim cannot lower the top.
    let steps =
        ["thin 500 500 2000 1", "sbrk 300000", "thin 2000 6000 2000 9", "thin 100 100 150000 0", "sbrk 8192"];
    check(program, &steps);
}
