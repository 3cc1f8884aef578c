//! A dump says what the program holds.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;

use dfwmalloc_analysis::Analysis;
use dfwmalloc_protocol::dump::{Dump, Packing};
use dfwmalloc_tests::{
    Target, armed, compile, dump_of, parse, proc_file, root, skip, stdout_of, tool_on, used_of_size,
    wait_until,
};

use crate::support::*;

/// `known.cpp`, and the size of each block that it holds by address.
fn known_heap(variant: &str) -> (Target, BTreeMap<u64, u64>) {
    let program = compile("tests/programs/dump/known.cpp", &[]);
    let mut target = Target::start(&mut armed(variant, program));
    let mut held = BTreeMap::new();
    while let Some((address, size)) = target.read_line().split_once(' ') {
        held.insert(address.parse().unwrap(), size.parse().unwrap());
    }
    (target, held)
}

/// In the rows of the known sizes, a bit is set if and only if the program holds that slot.
fn assert_every_bit(dump: &Dump, held: &BTreeMap<u64, u64>) {
    let sizes: BTreeSet<u64> = held.values().copied().collect();
    let mut used = BTreeMap::new();
    for row in dump.rows().iter().filter(|row| sizes.contains(&row.slot_size)) {
        let slots = (0..row.total).filter(|slot| row.used_mask.get(*slot));
        used.extend(slots.map(|slot| (row.slot_address(slot), row.slot_size)));
    }
    assert!(held.len() > 10_000);
    assert_eq!(used.iter().find(|(address, size)| held.get(address) != Some(size)), None, "used, but freed");
    assert_eq!(held.keys().find(|address| !used.contains_key(address)), None, "held, but not used");
}

#[test]
fn every_bit_is_right_after_frees_by_threads_that_sleep() {
    for variant in ["fragtool", "crypto"] {
        let (target, held) = known_heap(variant);
        for arguments in [&[][..], &["--no-signal"]] {
            assert_every_bit(&dump_of(target.pid(), arguments), &held);
        }
    }
}

#[test]
fn packings_follow_the_library_and_the_slot_size() {
    for variant in ["fragtool", "crypto"] {
        let dump = dump_of(known_heap(variant).0.pid(), &[]);
        assert_eq!(
            dump.metadata().library.as_deref(),
            Some(&*format!("{} {variant}", env!("CARGO_PKG_VERSION")))
        );
        for row in dump.rows().iter().filter(|row| row.packing != Packing::Unused) {
            let expected = match row.heap {
                6 | 7 => Packing::Regular,
                _ if variant == "crypto" => Packing::Crypto,
                _ if row.slot_size.is_power_of_two() => Packing::PowerOfTwo,
                _ => Packing::Bitmask,
            };
            assert_eq!(row.packing, expected);
            assert!(expected != Packing::Crypto || row.used + row.freed == row.total);
        }
    }
}

#[test]
fn private_arenas_are_dumped_also_in_the_debug_library() {
    // With its fences, a debug block of 352 bytes takes a slot of 416.
    for (variant, size) in [("fragtool", 416), ("debug", 352)] {
        let mut target = Target::ready(&mut armed(variant, target_program()));
        target.tell(&format!("hold {size} 5"));
        target.tell(&format!("hold-in-private-arena {size} 70"));
        let dump = dump_of(target.pid(), &[]);
        let own = dump.metadata().threads[0].arena;
        let private = dump.rows().iter().filter(|row| row.slot_size == 416 && row.arena != own);
        assert_eq!((used_of_size(&dump, 416), private.map(|row| row.used).sum::<u64>()), (75, 70));
        assert!(dump.metadata().library.as_ref().unwrap().ends_with(variant));
        assert_eq!(slots(&dump), slots(&dump_of(target.pid(), &["--no-signal"])));
    }
}

#[test]
fn threads_are_named_with_their_arenas() {
    let (target, _) = known_heap("fragtool");
    let dump = dump_of(target.pid(), &[]);
    let threads = &dump.metadata().threads;
    let names: BTreeSet<&str> = threads.iter().map(|thread| thread.name.as_str()).collect();
    assert_eq!(names, BTreeSet::from(["known", "worker 0", "worker 1", "worker 2", "worker 3"]));
    for thread in threads {
        assert_eq!(proc_file(target.pid(), &format!("task/{}/comm", thread.tid)).trim_end(), thread.name);
        assert!(dump.rows().iter().any(|row| row.arena == thread.arena));
    }
    assert_eq!(dump_of(target.pid(), &["--no-signal"]).metadata().threads, *threads);
}

#[test]
fn slots_that_wait_in_a_cache_and_were_never_handed_out_are_not_freed() {
    let dump = dump_of(target_after(&["hold 416 100"]).pid(), &[]);
    let rows = || dump.rows().iter().filter(|row| row.slot_size == 416);
    assert_eq!((rows().map(|row| row.used).sum(), rows().map(|row| row.freed).sum()), (100u64, 0u64));
}

#[test]
fn the_notes_describe_the_process() {
    let program = target_program();
    let target =
        Target::ready(armed("fragtool", &program).arg(std::ffi::OsStr::from_bytes(b"two\nlines\xff")));
    for (arguments, way) in [(&[][..], "signal"), (&["--no-signal"], "memory")] {
        let dump = dump_of(target.pid(), arguments);
        let notes = dump.metadata();
        assert_eq!((notes.pid, method(&dump), notes.swap.is_some()), (Some(target.pid().into()), way, true));
        assert_eq!(notes.command, Some(format!(r"{} two\x0alines\xff", program.display())));
        assert!(notes.time.as_ref().is_some_and(|time| time.len() == 20 && time.as_str() > "2025"));
    }
}

#[test]
fn the_rows_and_the_overhead_add_up_to_the_kernels_figure() {
    let commands = ["fragment 256 200000 50", "fragment-in-sleeper 100000 300 3", "fragment 48 100000 2"];
    let target = target_after(&commands);
    for arguments in [&[][..], &["--no-signal"]] {
        let dump = dump_of(target.pid(), arguments);
        let ledger = Analysis::new(&dump).ledger;
        // The kernel's counter may lag by some pages for each processor.
        let lag = 256 * 1024 * std::thread::available_parallelism().unwrap().get() as u64;
        assert!(dump.metadata().overhead > 0 && ledger.used > 10 << 20);
        assert!(ledger.excess <= lag && ledger.outside_heap < (512 << 10) + lag, "{ledger:?}");
    }
}

#[test]
fn pages_that_were_only_read_are_not_resident() {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    let version: Vec<u32> = release.split(['.', '-']).map_while(|part| part.parse().ok()).collect();
    if version < vec![6, 7] {
        return skip("before Linux 6.7 the zero page cannot be told apart");
    }
    let mut target = target_after(&[]);
    let address = u64::from_str_radix(&target.tell("read-zeros 1000000")[2..], 16).unwrap();
    target.tell(&format!("poke {} 1 1", address + 5 * 4096));
    for arguments in [&[][..], &["--no-signal"]] {
        let dump = dump_of(target.pid(), arguments);
        let mask = dump.rows()[dump.row_at(address).unwrap()].resident_mask.clone().unwrap();
        assert_eq!((mask.count(), mask.get(5)), (1, true));
    }
}

#[test]
fn dumps_under_load_keep_the_invariants_and_the_slots_that_stay() {
    let target = target_after(&["fragment 2048 3000 3", "churn-in-thread", "churn-in-thread"]);
    for round in 0..30 {
        let dump = dump_of(target.pid(), if round % 2 == 0 { &[] } else { &["--no-signal"] });
        let first =
            dump.metadata().threads.iter().find(|thread| thread.tid == u64::from(target.pid())).unwrap();
        let rows = dump.rows().iter().filter(|row| row.arena == first.arena && row.slot_size == 2048);
        assert_eq!(rows.map(|row| row.used).sum::<u64>(), 1000);
    }
}

#[test]
fn a_call_and_a_plain_signal_dump_to_the_log() {
    for (command, way, variable) in [("efficiency", "call", "0"), ("raise", "signal", "1")] {
        let log = tempfile::NamedTempFile::new().unwrap();
        let mut program = armed("fragtool", target_program());
        let mut target =
            Target::ready(program.env("DFWMALLOC_FRAGTOOL", variable).stderr(File::create(&log).unwrap()));
        target.tell("hold 416 7");
        target.tell(command);
        let dump = parse(&fs::read_to_string(&log).unwrap());
        assert_eq!((method(&dump), used_of_size(&dump, 416)), (way, 7));
    }
}

#[test]
fn sleep_can_be_dumped_into_a_file_as_soon_as_it_is_started() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("dump.txt");
    let target = Target::start(armed("fragtool", "sleep").arg("100"));
    assert_eq!(stdout_of(tool_on(target.pid(), &[]).arg("-o").arg(&file)), "");
    assert_eq!(parse(&fs::read_to_string(file).unwrap()).metadata().command.as_deref(), Some("sleep 100"));
}

#[test]
fn a_forked_child_with_no_open_files_can_be_dumped() {
    let mut target = target_after(&["fragment-in-sleeper 416 10 1"]);
    let child: u32 = target.tell("fork").parse().unwrap();
    target.tell("close-descriptors");
    target.tell("hold 416 5");
    let dump = dump_of(child, &[]);
    assert_eq!(
        (method(&dump), dump.metadata().pid, used_of_size(&dump, 416)),
        ("signal", Some(child.into()), 15)
    );
    assert_eq!(
        dump.metadata().threads.iter().map(|thread| thread.tid).collect::<Vec<_>>(),
        [u64::from(child)]
    );
    assert!(target.finish().success());
}

#[test]
fn a_process_whose_main_thread_has_ended_can_be_dumped() {
    let target = target_after(&["hold 416 5", "end-main-thread"]);
    wait_until(|| proc_file(target.pid(), "status").contains("zombie"));
    for arguments in [&[][..], &["--no-signal"]] {
        let dump = dump_of(target.pid(), arguments);
        assert_eq!((used_of_size(&dump, 416), dump.metadata().rss_anon.is_some()), (5, true));
    }
}

#[test]
fn the_demo_draws_a_picture_and_says_where() {
    let output = stdout_of(std::process::Command::new("examples/demo.sh").current_dir(root()));
    let picture = output.lines().last().unwrap().strip_prefix("The picture is in ").unwrap();
    assert!(!output.contains("healthy"), "{output}");
    assert!(fs::read_to_string(picture).unwrap().contains("</svg>"));
}
