//! Every way of taking a dump gives the same sites.

use dfwmalloc_tests::{Target, saved, stdout_of, tool, tool_on};

use crate::profile::{Profile, optimised, sampled};

#[test]
fn a_dump_from_outside_has_the_same_samples_as_one_by_signal() {
    let target = Target::ready(&mut sampled(optimised("stacks.cpp", &[])));
    let by_signal = Profile::of(&target);
    let outside = Profile::printed_by(&mut tool_on(target.pid(), &["--no-signal"]));
    assert_ne!(by_signal.dump.metadata().method, outside.dump.metadata().method);
    let essence = |profile: &Profile| {
        let metadata = profile.dump.metadata().clone();
        let samples: Vec<_> = metadata.samples.iter().map(|it| (it.address, it.site, it.requested)).collect();
        (samples, metadata.sites, metadata.frames)
    };
    assert_eq!(essence(&by_signal), essence(&outside));
    outside.expect(1002, &["shop::wrapper(unsigned long)"]);
}

#[test]
fn the_dump_at_exit_has_sites() {
    let (dump, input) = (saved(""), saved("\n"));
    let mut command = tool(&["run", "-o"]);
    command.env("DFWMALLOC_SITES", "1").env("DFWMALLOC_SITES_RATE", "1");
    command.arg(dump.path()).arg(optimised("stacks.cpp", &[]));
    stdout_of(command.stdin(input.reopen().unwrap()));
    let profile = Profile::parse(std::fs::read_to_string(&dump).unwrap());
    profile.expect(1001, &["shop::Factory<shop::Order>::make(int)", "all_sites", "main"]);
}
