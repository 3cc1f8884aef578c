//! Names from debug information, from symbols alone, and from neither.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use dfwmalloc_tests::{Target, assert_refused, root, saved, stdout_of, tool};
use tempfile::{TempDir, tempdir};

use crate::profile::{Profile, optimised, place, sampled};

const LARGE: u64 = 300_001;

/// A copy of `stacks.cpp`'s program, made by `objcopy` with options.
fn copy(folder: &TempDir, name: &str, options: &[&str]) -> PathBuf {
    let path = folder.path().join(name);
    let mut command = Command::new("objcopy");
    stdout_of(command.current_dir(folder).args(options).arg(optimised("stacks.cpp", &[])).arg(&path));
    path
}

fn profile(executable: &Path) -> Profile {
    Profile::of(&Target::ready(&mut sampled(executable)))
}

#[track_caller]
fn expect_lines(profile: &Profile) {
    profile.expect(1002, &["shop::wrapper(unsigned long)", "shop::inlined()"]);
    assert!(profile.frames(1002)[0].ends_with(&place("stacks.cpp", "wrapper")));
}

#[test]
fn rust_is_demangled_in_both_schemes() {
    let (folder, source) = (tempdir().unwrap(), root().join("tests/programs/sites/names.rs"));
    let executable = folder.path().join("names");
    // Whichever is the compiler's default, and the newer one.
    for options in [&[][..], &["-Csymbol-mangling-version=v0"]] {
        stdout_of(
            Command::new("rustc").args(["-O", "-g"]).args(options).arg(&source).arg("-o").arg(&executable),
        );
        let profile = profile(&executable);
        let frames = profile.frames(1001);
        let at = frames.iter().position(|frame| frame.ends_with(&place("names.rs", "with_room")));
        let at = at.unwrap_or_else(|| panic!("{frames:#?}"));
        assert!(
            frames[at].contains("names::shop::Basket<") && frames[at].contains(">::with_room ("),
            "{frames:#?}"
        );
        assert!(frames[at + 1].starts_with("names::main ("), "{frames:#?}");
    }
}

#[test]
fn symbols_alone_give_function_and_offset() {
    let folder = tempdir().unwrap();
    let profile = profile(&copy(&folder, "plain", &["--strip-debug"]));
    assert!(profile.frames(LARGE)[0].starts_with("shop::large() (plain+0x"), "{:?}", profile.frames(LARGE));
}

#[test]
fn stripped_code_gives_offsets_that_resolve_later() {
    let (folder, symbols) = (tempdir().unwrap(), tempdir().unwrap());
    let profile = profile(&copy(&folder, "server", &["--strip-all"]));
    let offset = profile.frames(1002)[0].strip_prefix("server+").unwrap();
    let line = stdout_of(Command::new("addr2line").arg("-e").arg(optimised("stacks.cpp", &[])).arg(offset));
    assert!(line.contains(place("stacks.cpp", "wrapper").trim_end_matches(')')), "{line}");

    drop(folder);
    copy(&symbols, "server", &[]);
    let saved = profile.saved();
    expect_lines(&Profile::printed_by(
        tool(&["resolve", "--debug-dir"]).args([symbols.path(), saved.path()]),
    ));
}

#[test]
fn resolve_finds_files_under_another_root() {
    let (folder, other_root) = (tempdir().unwrap(), tempdir().unwrap());
    let executable = copy(&folder, "server", &["--strip-all"]).canonicalize().unwrap();
    let saved = profile(&executable).saved();
    let moved = other_root.path().join(executable.strip_prefix("/").unwrap());
    fs::create_dir_all(moved.parent().unwrap()).unwrap();
    fs::copy(optimised("stacks.cpp", &[]), moved).unwrap();
    expect_lines(&Profile::printed_by(tool(&["resolve", "--root"]).args([other_root.path(), saved.path()])));
}

#[test]
fn a_compressed_debug_file_is_found_by_its_link() {
    let folder = tempdir().unwrap();
    copy(&folder, "server.debug", &["--only-keep-debug", "--compress-debug-sections"]);
    expect_lines(&profile(&copy(&folder, "server", &["--strip-all", "--add-gnu-debuglink=server.debug"])));
}

#[test]
fn a_program_that_was_replaced_on_disk_keeps_its_own_names() {
    let folder = tempdir().unwrap();
    let executable = copy(&folder, "a server", &[]);
    let target = Target::ready(&mut sampled(&executable));
    fs::remove_file(&executable).unwrap();
    fs::copy(optimised("ranking.c", &[]), &executable).unwrap();
    let profile = Profile::of(&target);
    expect_lines(&profile);

    // With the process gone too, the dump keeps its names, and the other build gives none.
    drop(target);
    expect_lines(&Profile::printed_by(tool(&["resolve"]).arg(profile.saved().path())));
    let nameless = profile.text.split_inclusive('\n').filter(|line| !line.starts_with("# frame:"));
    let nameless = Profile::parse(nameless.collect());
    let resolved = Profile::printed_by(tool(&["resolve"]).arg(nameless.saved().path()));
    assert!(resolved.frames(LARGE)[0].starts_with("a server+0x"), "{:?}", resolved.frames(LARGE));
}

#[test]
fn resolve_names_the_frames_of_a_log_and_keeps_its_other_lines() {
    let folder = tempdir().unwrap();
    let stripped = profile(&copy(&folder, "server", &["--strip-all"]));
    let offset = stripped.frames(LARGE)[0].strip_prefix("server+").unwrap();
    let others = "a line\n  #1 /no/such/file+0x10\n";
    let log = saved(format!("  #0 {}+{offset}\n{others}", optimised("stacks.cpp", &[]).display()));
    let resolved = stdout_of(tool(&["resolve"]).arg(log.path()));
    assert!(resolved.starts_with("  #0 shop::large() (") && resolved.ends_with(others), "{resolved}");
}

#[test]
fn resolve_refuses_a_cut_dump() {
    let cut = saved(profile(&optimised("stacks.cpp", &[])).text.split_once("# module:").unwrap().0);
    assert_refused(tool(&["resolve"]).arg(cut.path()), &["is cut short; take or copy it again\n"]);
}
