//! A leak is named, though it is smaller than a cache and split over several call stacks.

use dfwmalloc_tests::{Target, stdout_of, tool};
use serde_json::Value;

use crate::holes::heap;
use crate::profile::{Profile, function_of};

/// Before and after 8 MiB were lost, in slots of 640 bytes for 600.
fn leak() -> [Profile; 2] {
    let mut target = Target::ready(heap("leak", 200).env("DFWMALLOC_SITES", "1"));
    let before = Profile::of(&target);
    assert_eq!(target.tell(""), "ready");
    [before, Profile::of(&target)]
}

#[test]
fn diff_names_the_function_that_leaks_and_its_callers() {
    let files = leak().map(|profile| profile.saved());
    let diff = |option| stdout_of(tool(&["diff", option]).args(files.iter().map(|file| file.path())));
    let json: Value = serde_json::from_str(&diff("--json")).unwrap();
    let (worst, sites) = (&json["functions"][0], json["sites"].as_array().unwrap());
    let lost = 4 * ((2 << 20) / 600) * 640;
    assert_eq!(worst["frames"].as_array().unwrap().len(), 1, "{worst}");
    assert_eq!(function_of(&worst["frames"]), "lose_header");
    let error = worst["live_growth"].as_u64().unwrap().abs_diff(lost);
    assert!(error <= worst["live_growth_margin"].as_u64().unwrap() && error < lost / 10, "{worst}");
    assert!(sites.is_sorted_by_key(|site| -site["live_growth"].as_i64().unwrap()));
    assert!(sites[..4].iter().all(|site| site["frames"][1].as_str().unwrap().starts_with("lose_header (")));

    let (brief, whole) = (diff("--top=5"), diff("--stacks"));
    assert!(brief.contains("#1 4 sites") && brief.contains("\n  lose_header (holes.c:"), "{brief}");
    assert!(!brief.contains("open_session") && !brief.contains("on_put"), "{brief}");
    assert!(
        ["on_get", "on_put", "on_post", "on_delete"].iter().all(|caller| whole.contains(caller)),
        "{whole}"
    );
}

#[test]
fn with_little_waste_the_ranking_is_by_live_bytes() {
    let [_, profile] = leak();
    let report = profile.json();
    assert_eq!(report["sampling"]["ranked_by"], "live");
    let functions = [0, 1].map(|rank| function_of(&report["functions"][rank]["frames"]));
    assert_eq!(functions, ["open_session", "lose_header"]);
    assert_eq!(report["functions"][1]["site_ids"].as_array().unwrap().len(), 4);

    let folded_sum = |by: &[&str]| {
        let folded = stdout_of(tool(&["report", "--folded"]).args(by).arg(profile.saved().path()));
        folded.lines().map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap()).sum::<u64>()
    };
    assert_eq!([folded_sum(&[]), folded_sum(&["--by", "live"])], [report["live"].as_u64().unwrap(); 2]);
    assert_eq!(folded_sum(&["--by", "pinned"]), report["ledger"]["free_pinned"]);
}
