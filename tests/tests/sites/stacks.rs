//! Stacks in optimised, position-independent code without frame pointers.

use dfwmalloc_tests::{Target, library};

use crate::profile::{Profile, optimised, place, sampled};

fn profile() -> Profile {
    Profile::of(&Target::ready(&mut sampled(optimised("stacks.cpp", &[]))))
}

#[test]
fn stacks_pass_through_wrappers_and_operator_new() {
    let profile = profile();
    profile.expect(1001, &["shop::Factory<shop::Order>::make(int)", "all_sites", "main"]);
    profile.expect(1280, &["shop::Factory<shop::Aligned>::make(int)", "all_sites", "main"]);
    profile.expect(
        1002,
        &["shop::wrapper(unsigned long)", "shop::inlined()", "shop::through_wrapper()", "all_sites"],
    );
    for (frame, comment) in profile.frames(1002).iter().zip(["wrapper", "inlined", "through_wrapper"]) {
        assert!(frame.ends_with(&place("stacks.cpp", comment)), "{frame}");
    }
    assert!(profile.frames(1001)[0].ends_with(&place("stacks.cpp", "new")));
    for (size, function) in [(1003, "shop::through_container()"), (1004, "shop::through_libc()")] {
        let functions = profile.functions(size);
        assert!(functions[1..].windows(2).any(|pair| pair == [function, "all_sites"]), "{functions:#?}");
    }
}

#[test]
fn stacks_pass_through_odd_frames_signals_and_recursion() {
    let profile = profile();
    profile.expect(1005, &["shop::with_odd_frame(unsigned long)", "all_sites", "main"]);
    profile.expect(1006, &["shop::handler(int)"]);
    assert!(profile.functions(1006).contains(&"shop::interrupted()"), "{:#?}", profile.frames(1006));
    profile.expect(1007, &["shop::recursive(int)", "shop::recursive(int)", "all_sites"]);
}

#[test]
fn realloc_takes_over_a_block_only_when_it_moves_it() {
    let profile = profile();
    profile.expect(1008, &["shop::grown()"]);
    profile.expect(1009, &["shop::before_shrinking()"]);
    profile.expect((140 << 20) + 1, &["shop::huge()"]);
}

#[test]
fn the_depth_is_a_setting() {
    let mut command = sampled(optimised("stacks.cpp", &[]));
    let profile = Profile::of(&Target::ready(command.env("DFWMALLOC_SITES_DEPTH", "2")));
    assert_eq!(profile.functions(300_001), ["shop::large()", "all_sites"]);
}

#[test]
fn the_crypto_library_samples_too() {
    let mut command = sampled(optimised("stacks.cpp", &[]));
    let profile = Profile::of(&Target::ready(command.env("LD_PRELOAD", library("crypto"))));
    profile.expect(1001, &["shop::Factory<shop::Order>::make(int)", "all_sites", "main"]);
}
