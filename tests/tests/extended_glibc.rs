//! Other versions of glibc, cores, gdb, other allocators, and real programs.

#![cfg(feature = "extended")]

#[allow(dead_code, reason = "shared with the tests of pictures")]
#[path = "pictures/browser.rs"]
mod browser;
#[path = "glibc/heaps.rs"]
mod heaps;
#[allow(dead_code, reason = "shared with the tests in glibc/")]
#[path = "glibc/support.rs"]
mod support;

use std::path::Path;
use std::process::Command;

use dfwmalloc_analysis::Analysis;
use dfwmalloc_protocol::dump::{Dump, Row};
use dfwmalloc_tests::{
    MIB, OtherGlibc, Target, assert_mentions, assert_near, dump_of, gcore, number, parse, program, report_of,
    root, skip, stdout_of, tool, tool_on,
};
use support::*;

const MIXED: [&str; 5] = [
    "thin 1 3000 9000 20",
    "thread thin 1 900 20000 30",
    "thread thin 90 90 9000 0",
    "aligned 4096 409600",
    "thin 30 30 900 9",
];

fn every_heap_on(version: &str) {
    let Some(glibc) = OtherGlibc::fetch(version) else { return };
    let dynamic = glibc.compile(SOURCE, &["-s"]);
    let command = || Command::new(&dynamic);
    let library = dump_of(Target::ready(&mut command()).pid(), &[]).metadata().library.clone();
    assert_eq!(library, Some(format!("glibc {version}")));
    heaps::every_kind_of_bin(&command);
    heaps::threads_with_several_heaps(&command);
    heaps::mapped_chunks(&command);
    heaps::brk_that_failed(&command);
    heaps::sbrk_by_the_program(&command);
    // The compiler's unwinder wants a function of 2.35, and is never called.
    let missing = (version == "2.31").then_some("-Wl,--defsym=_dl_find_object=0");
    let linked = glibc.compile(SOURCE, &Vec::from_iter(["-s", "-static"].into_iter().chain(missing)));
    heaps::every_kind_of_bin(&|| Command::new(&linked));
}

#[test]
fn glibc_2_31() {
    every_heap_on("2.31");
}

#[test]
fn glibc_2_36() {
    every_heap_on("2.36");
}

#[test]
fn glibc_2_41() {
    every_heap_on("2.41");
}

#[test]
fn a_core_has_the_chunks_of_its_process() {
    let chunks = |dump: &Dump| {
        Vec::from_iter(dump.rows().iter().map(|row| Row { resident_mask: None, ..row.clone() }))
    };
    for flags in [&[][..], &["-static", "-s"]] {
        let (target, folder) = (
            Target::ready(&mut Command::new(heap_program(flags))).after(&MIXED),
            tempfile::tempdir().unwrap(),
        );
        let live = dump_of(target.pid(), &[]);
        let dead = parse(&stdout_of(tool(&["--core"]).arg(gcore(target.pid(), folder.path()))));
        assert!(chunks(&dead) == chunks(&live), "{:?}", dead.metadata().glibc);
        let price = Analysis::new(&live).ledger.free_releasable;
        assert_near(Analysis::new(&dead).ledger.free_releasable, price, price / 50);
    }
}

#[test]
fn the_line_for_gdb_returns_the_price() {
    let target = on_glibc(&MIXED);
    let price = number(&report_of(target.pid())["ledger"]["free_releasable"]);
    let text = stdout_of(&mut tool_on(target.pid(), &["report"]));
    let line = text.lines().find_map(|line| Some(&line[line.find("gdb -p")?..])).unwrap();
    let before = anonymous(&target);
    let output = Command::new("sh").args(["-c", line]).output().unwrap();
    if String::from_utf8_lossy(&output.stderr).contains("extended state") {
        return skip("this gdb cannot call functions on this processor");
    }
    assert_near(before - anonymous(&target), price, price / 20);
}

#[test]
fn python_is_priced_as_its_own_malloc_trim_and_mallinfo2_have_it() {
    const SCRIPT: &str = "import ctypes, random
class Info(ctypes.Structure): _fields_ = [('sizes', ctypes.c_size_t * 10)]
mallinfo2 = ctypes.CDLL(None).mallinfo2
mallinfo2.restype = Info
random.seed(1)
kept = [b'x' * random.randrange(600, 9000) for _ in range(20000)][::25]
print('ready', flush=True)
while True: print(eval(input()), flush=True)";
    let mut target = Target::ready(Command::new("/usr/bin/python3").args(["-c", SCRIPT]));
    let used: u64 = target.tell("mallinfo2().sizes[7] + mallinfo2().sizes[4]").parse().unwrap();
    let (dump, text) = (dump_of(target.pid(), &[]), stdout_of(&mut tool_on(target.pid(), &["report"])));
    let analysis = Analysis::new(&dump);
    let live: u64 = analysis.arenas.iter().filter(|it| !it.is_python).map(|it| it.usage.live).sum();
    // `mallinfo2` takes the tcache for used.
    assert_near(live + dump.metadata().glibc.as_ref().unwrap().arenas[&0].tcache, used, used / 100);

    let (before, price) = (anonymous(&target), analysis.ledger.free_releasable);
    target.tell(text.lines().find_map(|line| line.split_once("In Python: ")).unwrap().1);
    assert_near(before - anonymous(&target), price, price / 20);
}

#[track_caller]
fn assert_named_and_not_read(command: &mut Command, name: &str) {
    let target = Target::ready(command).after(&["thin 900 900 30000 1"]);
    let dump = dump_of(target.pid(), &[]);
    assert_eq!((dump.metadata().library.as_deref(), dump.rows().len()), (Some(name), 0));
    assert_mentions(&stdout_of(&mut tool_on(target.pid(), &["report"])), &[name, "not read"]);
    assert!(report_of(target.pid())["ledger"]["outside_heap"].as_u64().unwrap() > 25 * MIB);
}

#[test]
fn other_allocators_are_named() {
    let libraries = [
        ("jemalloc", "libjemalloc.so.2"),
        ("tcmalloc", "libtcmalloc_minimal.so.4"),
        ("mimalloc", "libmimalloc.so.2"),
    ];
    for (name, file) in libraries {
        match Path::new("/usr/lib/x86_64-linux-gnu").join(file) {
            path if path.exists() => {
                assert_named_and_not_read(Command::new(heap_program(&[])).env("LD_PRELOAD", path), name)
            }
            _ => skip(format!("needs {file}")),
        }
    }
}

#[test]
fn musl_is_named() {
    let folder = tempfile::tempdir().unwrap();
    for linking in ["-pie", "-static"] {
        let path = folder.path().join(linking);
        stdout_of(Command::new("musl-gcc").args([linking, "-s", "-o"]).arg(&path).arg(root().join(SOURCE)));
        assert_named_and_not_read(&mut Command::new(path), "musl");
    }
}

#[test]
fn the_viewer_shows_pages_that_add_up_and_finds_a_chunk() {
    let (mut target, file) = (on_glibc(&MIXED), tempfile::NamedTempFile::new().unwrap());
    let (address, _) = held(&mut target)[100];
    stdout_of(tool_on(target.pid(), &[]).arg("-o").arg(file.path()));
    let ledger = Analysis::new(&parse(&std::fs::read_to_string(&file).unwrap())).ledger;
    let mut browser = browser::Browser::start();
    browser.open(&stdout_of(program("dfwmalloc-svg").arg("--html").arg(file.path())), "html");
    let sums = browser.evaluate(
        "[2, 3].map((layer) => viewer.frame.rows.reduce((sum, row) => {
            for (let page = 0; page <= row.pageAt(row.size - 1); page++) sum += row.pageLayers(page, [])[layer];
            return sum;
        }, 0))",
    );
    assert_eq!(sums, serde_json::json!([ledger.free_pinned, ledger.free_releasable]));
    let details = browser.evaluate(&format!(
        "(async () => {{
            byId('search').value = '{address:#x}';
            byId('search-form').requestSubmit();
            do await new Promise(requestAnimationFrame); while (viewer.request);
            return byId('details').innerText;
        }})()"
    ));
    assert_mentions(details.as_str().unwrap(), &[&format!("of a used chunk at {address:#x}"), "G (glibc)"]);
}
