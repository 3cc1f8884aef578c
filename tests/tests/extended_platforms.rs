//! Other C libraries, C++ runtimes and tools that rewrite or wrap a program.
#![cfg(feature = "extended")]

use std::path::{Path, PathBuf};
use std::process::Command;

use dfwmalloc_tests::{
    OtherGlibc, Target, armed, compile, dist, library, preloaded, root, stdout_of, tool_on,
};

const PLUGIN_FLAGS: [&str; 4] = ["-shared", "-fPIC", "-DNAME=in_plugin", "-DFRAME=200"];

#[test]
fn nothing_that_is_packaged_needs_a_glibc_after_2_34() {
    let files = ["bin", "lib"].into_iter().flat_map(|folder| std::fs::read_dir(dist(folder)).unwrap());
    for path in
        files.map(|file| file.unwrap().path()).filter(|path| path.extension().is_none_or(|it| it == "so"))
    {
        let needs = stdout_of(Command::new("readelf").arg("-V").arg(&path));
        let versions = needs.split_whitespace().filter_map(|word| word.strip_prefix("GLIBC_2."));
        let newest =
            versions.filter_map(|version| version.split(['.', ')']).next()?.parse::<u32>().ok()).max();
        assert!(newest.is_some_and(|minor| minor <= 34), "{} needs 2.{newest:?}", path.display());
    }
}

/// The library that can sample, as `make` would build it on that glibc.
fn built_on(glibc: &OtherGlibc) -> PathBuf {
    let folder = root().join("target/libraries/oldest-glibc");
    let mut command = Command::new(env!("CARGO"));
    command.current_dir(root()).args(["rustc", "-p", "dfwmalloc-shared", "--profile", "library"]);
    command.args(["--features", "freestanding fragtool", "--target-dir"]).arg(&folder).arg("--");
    stdout_of(command.args(glibc.flags().iter().take(3).map(|flag| format!("-Clink-arg={flag}"))));
    folder.join("library/libdfwmalloc_shared.so")
}

#[test]
fn a_library_built_on_the_oldest_glibc_works_there() {
    let Some(glibc) = OtherGlibc::fetch("2.31") else { return };
    let library = built_on(&glibc);
    let shared = |source: &str| glibc.compile(&format!("tests/programs/{source}"), &PLUGIN_FLAGS);
    let (plugin, locking) = (shared("dropin/plugin.c"), shared("dropin/locking_library.c"));
    let run = |source: &str, cases: &str, argument: &Path| {
        let flags = ["-w", "-ldl", locking.to_str().unwrap()];
        let program = glibc.compile(&format!("tests/programs/{source}"), &flags);
        for (case, sites) in cases.split_whitespace().flat_map(|case| [(case, "0"), (case, "1")]) {
            let mut command = Command::new(&program);
            command.arg(case).args(Some(argument).filter(|it| it.is_file())).env("LD_PRELOAD", &library);
            stdout_of(command.env("DFWMALLOC_SITES", sites).env("DFWMALLOC_SITES_RATE", "1"));
        }
    };
    let none = Path::new("");
    run("dropin/api.c", "every_alignment_works calloc_is_zero_after_reuse free_keeps_errno", none);
    run(
        "dropin/threads.c",
        "fork_while_threads_allocate exit_while_threads_allocate main_thread_ends_first",
        none,
    );
    run("dropin/fork.c", "allocation_under_a_fork_handlers_mutex allocation_under_a_lock_of_glibc", none);
    run(
        "dropin/loader.c",
        "deepbind_plugin_bound_now many_libraries_with_tls glibc_blocks_go_back_to_glibc",
        &plugin,
    );
    run("sites/lifetime.c", "fork_while_the_loader_is_held", &shared("sites/plugin.c"));
}

#[test]
fn a_program_on_musl_is_stopped_with_one_sentence() {
    let folder = tempfile::tempdir().unwrap();
    let program = folder.path().join("on-musl");
    stdout_of(Command::new("musl-gcc").arg(root().join("examples/hundred.c")).arg("-o").arg(&program));
    for variant in ["default", "fragtool"] {
        let output = preloaded(variant, &program).output().unwrap();
        let message =
            "dfwmalloc: this program does not use glibc, and DFWMalloc works with no other C library\n";
        assert_eq!((output.status.code(), &*String::from_utf8_lossy(&output.stderr)), (Some(127), message));
    }
}

#[test]
fn new_throws_with_the_runtime_of_llvm() {
    let (archive, shared) = (dist("lib/libdfwmalloc.a"), library("default"));
    let common =
        ["-nostdinc++", "-I/usr/lib/llvm-14/include/c++/v1", "-L/usr/lib/llvm-14/lib", "-nodefaultlibs"];
    let search = format!("-Wl,-rpath,{}", dist("lib").display());
    for (ours, runtime) in [(&shared, "-lc++"), (&shared, "-l:libc++.a"), (&archive, "-l:libc++.a")] {
        let flags = [&common[..], &[ours.to_str().unwrap(), runtime, "-lc", "-lgcc_s", &search]].concat();
        let program = compile("tests/programs/dropin/operators.cpp", &flags);
        for case in ["failure_throws_or_gives_null", "failure_runs_the_new_handler"] {
            stdout_of(Command::new(&program).arg(case));
        }
        stdout_of(&mut Command::new(compile("tests/programs/dropin/bare_catch.cpp", &flags)));
    }
}

#[test]
fn heaptrack_sees_every_new() {
    let folder = tempfile::tempdir().unwrap();
    let program = compile("tests/programs/dropin/operators.cpp", &[]);
    let calls = |variant: &str| {
        let mut command = preloaded(variant, "heaptrack");
        command
            .arg("-o")
            .arg(folder.path().join(variant))
            .arg(&program)
            .arg("every_operator_allocates_or_frees");
        let log = String::from_utf8(command.output().unwrap().stderr).unwrap();
        let count = log.lines().find_map(|line| line.trim().strip_prefix("allocations:")).expect(&log);
        count.trim().parse::<u64>().unwrap()
    };
    let (expected, seen) = (calls("glibc"), calls("default"));
    assert!(expected > 1000 && seen.abs_diff(expected) < 10, "{seen} of {expected}");
}

#[test]
fn call_stacks_pass_through_a_library_that_patchelf_has_grown() {
    let folder = tempfile::tempdir().unwrap();
    let plugin = folder.path().join("plugin.so");
    std::fs::copy(compile("tests/programs/sites/plugin.c", &PLUGIN_FLAGS), &plugin).unwrap();
    stdout_of(Command::new("patchelf").arg("--set-rpath").arg("/long".repeat(900)).arg(&plugin));
    let mut command = armed("fragtool", compile("tests/programs/sites/lifetime.c", &[]));
    command.envs([("DFWMALLOC_SITES", "1"), ("DFWMALLOC_SITES_RATE", "1")]);
    let mut target = Target::start(command.arg("plugins").args([&plugin, &plugin]));
    target.read_line();
    let folded = stdout_of(&mut tool_on(target.pid(), &["report", "--folded", "--by", "live"]));
    assert!(folded.lines().any(|line| line.contains("main") && line.contains("in_plugin")), "{folded}");
}
