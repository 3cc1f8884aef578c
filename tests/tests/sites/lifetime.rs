//! Threads, `fork`, `dlclose`, coroutines and the passing of time.

use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};

use dfwmalloc_tests::{Target, compile, stdout_of, tool};

use crate::profile::{Profile, optimised, plugin, sampled};

fn case(name: &str) -> Command {
    let mut command = sampled(optimised("lifetime.c", &["-ldl"]));
    command.arg(name);
    command
}

fn plugins() -> [PathBuf; 2] {
    [plugin("first", 200), plugin("later", 400)]
}

#[test]
fn threads_share_a_site_and_a_reused_slot_forgets_its_last() {
    let profile = Profile::of(&Target::ready(&mut case("threads")));
    assert_eq!((profile.samples(1001).len(), profile.samples(1002).len()), (800, 0));
    profile.expect(1001, &["keep_in_thread", "worker"]);
}

#[test]
fn a_child_keeps_its_parents_samples_and_adds_its_own() {
    let mut target = Target::start(case("forks").arg(&plugins()[0]));
    let (child, parent) = (Profile::printed_by(&mut tool(&[&target.read_line()])), Profile::of(&target));
    child.expect(1003, &["keep_in_parent", "forks"]);
    child.expect(1004, &["keep_in_child", "forks"]);
    assert_eq!((parent.samples(1003).len(), parent.samples(1004).len()), (1, 0));
    target.send("");
    assert!(target.finish().success());
}

#[test]
fn libraries_that_had_the_same_address_keep_their_own_names() {
    let mut target = Target::start(case("plugins").args(plugins()));
    target.expect("same address");
    let profile = Profile::of(&target);
    profile.expect(1001, &["first", "plugins", "main"]);
    profile.expect(1002, &["later", "plugins", "main"]);
}

/// As BOLT and patchelf leave them. Here they are not even in a segment that is loaded.
#[test]
fn program_headers_may_lie_at_the_end_of_a_library() {
    let folder = tempfile::tempdir().unwrap();
    let moved = plugins().map(|plugin| {
        let mut bytes = std::fs::read(&plugin).unwrap();
        let (offset, count) =
            (usize::from_le_bytes(bytes[32..40].try_into().unwrap()), usize::from(bytes[56]));
        let end = bytes.len().next_multiple_of(4096);
        bytes.resize(end, 0);
        bytes.extend_from_within(offset..offset + 56 * count);
        bytes[offset..offset + 56 * count].fill(0);
        bytes[32..40].copy_from_slice(&end.to_le_bytes());
        let path = folder.path().join(plugin.parent().unwrap().file_name().unwrap());
        std::fs::write(&path, bytes).map(|()| path).unwrap()
    });
    let mut target = Target::start(case("plugins").args(&moved));
    target.read_line();
    let profile = Profile::of(&target);
    profile.expect(1001, &["first", "plugins", "main"]);
    profile.expect(1002, &["later", "plugins", "main"]);
}

#[test]
fn a_coroutine_has_its_own_stack() {
    let profile = Profile::of(&Target::ready(&mut case("coroutine")));
    profile.expect(1005, &["keep_in_coroutine"]);
    assert!(!profile.functions(1005).contains(&"main"));
}

#[test]
fn a_private_arena_is_sampled() {
    Profile::of(&Target::ready(&mut case("private_arena"))).expect(1006, &["private_arena"]);
}

#[test]
fn awkward_moments_are_safe_with_every_allocation_sampled() {
    let run = |source: &str, flags: &[&str], arguments: &[&str]| {
        let program = compile(&format!("tests/programs/dropin/{source}"), &[flags, &["-ldl"]].concat());
        stdout_of(sampled(program).args(arguments));
    };
    run("threads.c", &[], &["fork_while_threads_allocate"]);
    run("threads.c", &[], &["exit_while_threads_allocate"]);
    run("threads.c", &[], &["main_thread_ends_first"]);
    run("reentry.c", &[], &["fork_in_a_signal_handler"]);
    run("reentry.c", &["-DREPLACE_CLOCK", "-rdynamic"], &["replaced_clock_may_allocate"]);
    run("model.c", &[], &["alone", "1", "4"]);
}

#[test]
fn a_hot_slot_goes_without_a_stack_but_a_cold_one_does_not() {
    let program = optimised("lifetime.c", &["-ldl", "-DSTOP_THE_CLOCK", "-rdynamic"]);
    let profile = Profile::of(&Target::ready(sampled(program).arg("hot_slot")));
    assert_eq!(Vec::from_iter(profile.samples(1001).iter().map(|sample| sample.site)), [0; 4]);
    profile.expect(1003, &["keep_in_parent", "hot_slot"]);
}

#[test]
fn ages_count_from_the_allocation() {
    const WAIT_MS: u64 = 300;
    // The coarse clock lags by up to a timer tick, and by more when the processor is taken away.
    const SLACK_MS: u64 = 150;
    let start = Instant::now();
    let mut target = Target::start(&mut case("ages"));
    target.expect("waiting");
    std::thread::sleep(Duration::from_millis(WAIT_MS));
    assert_eq!(target.tell(""), "ready");
    let profile = Profile::of(&target);
    let [old, young] = [1003, 1004].map(|size| profile.samples(size)[0].age_ms);
    assert!(old + SLACK_MS >= young + WAIT_MS, "{old} {young}");
    assert!(old <= start.elapsed().as_millis() as u64 + SLACK_MS, "{old}");
}
