//! Call sites in real programs, and in a core from `gcore`.
#![cfg(feature = "extended")]

#[allow(dead_code, reason = "shared with the other tests of sites")]
#[path = "sites/profile.rs"]
mod profile;

use dfwmalloc_tests::{Redis, Target, armed, gcore, root, tool};
use profile::{Profile, optimised, sampled};

/// Checks that the first site pins most of the waste, and has one of its frames in `function`.
#[track_caller]
fn expect_culprit(profile: &Profile, function: &str) {
    let report = profile.json();
    let sites = report["sites"].as_array().unwrap();
    let pinned = sites.iter().map(|site| site["pinned_bytes"].as_u64().unwrap());
    let total = pinned.sum::<u64>() + report["sampling"]["unattributed_bytes"].as_u64().unwrap();
    let mut frames = sites[0]["frames"].as_array().unwrap().iter();
    assert!(frames.any(|frame| frame.as_str().unwrap().starts_with(function)), "{:#}", sites[0]);
    assert!(sites[0]["pinned_bytes"].as_u64().unwrap() > total / 2, "{:#} of {total}", sites[0]);
}

#[test]
fn a_core_has_the_sites_of_the_live_process() {
    let folder = tempfile::tempdir().unwrap();
    let target = Target::ready(sampled(optimised("lifetime.c", &["-ldl"])).arg("threads"));
    let (live, core) = (Profile::of(&target), gcore(target.pid(), folder.path()));
    drop(target);
    let dead = Profile::printed_by(tool(&["--core"]).arg(core));
    assert_eq!((dead.samples(1001).len(), dead.frames(1001)), (800, live.frames(1001)));
}

#[test]
fn python_is_pinned_by_the_strings_that_it_keeps() {
    let mut command = armed("fragtool", "/usr/bin/python3");
    command.env("DFWMALLOC_SITES", "1").env("PYTHONMALLOC", "malloc");
    let profile = Profile::of(&Target::ready(command.arg(root().join("tests/programs/sites/cache.py"))));
    expect_culprit(&profile, "_PyObject_MakeTpCall (");
}

#[test]
fn redis_is_pinned_by_the_values_that_were_not_deleted() {
    const FILL: &str = "
        for i = 1, 100000 do
            redis.call('set', 'passing' .. i, string.rep('x', 500))
            if i % 25 == 0 then redis.call('setrange', 'kept' .. i, 499, 'x') end
        end
        for i = 1, 100000 do redis.call('del', 'passing' .. i) end";
    let redis = Redis::start(armed("fragtool", "redis-server").env("DFWMALLOC_SITES", "1"));
    redis.ask(&["eval", FILL, "0"]);
    expect_culprit(&Profile::of(&redis.server), "setrangeCommand (");
}
