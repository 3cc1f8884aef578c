//! When free memory goes back: by the allowance, after `DFWMALLOC_PURGE_DELAY_MS`, and with `DFWMALLOC_BACKGROUND`.

use crate::cases::{MAIN, build, chosen, ours};
use dfwmalloc_tests::{case, stdout_of};

const DELAY: &str = "DFWMALLOC_PURGE_DELAY_MS";
const BACKGROUND: &str = "DFWMALLOC_BACKGROUND";

#[track_caller]
fn passes_with(variants: &[&str], name: &str, settings: &[(&str, &str)]) {
    for variant in chosen(variants) {
        stdout_of(case(variant, &build("giving_back.c", &[]), &[name]).envs(settings.iter().copied()));
    }
}

#[test]
fn quiet_program_gives_back() {
    passes_with(&ours(MAIN), "quiet_program_gives_back", &[]);
    passes_with(&ours(MAIN), "quiet_program_gives_back", &[(DELAY, "0"), (BACKGROUND, "0")]);
}

#[test]
fn malformed_settings_leave_the_defaults() {
    passes_with(&["default"], "quiet_program_gives_back", &[(DELAY, "soon"), (BACKGROUND, "")]);
}

#[test]
fn gives_back_for_a_sleeping_thread() {
    passes_with(&ours(MAIN), "gives_back_for_a_sleeping_thread", &[(DELAY, "10")]);
}

#[test]
fn minus_one_turns_giving_back_off() {
    passes_with(&["default"], "memory_stays_until_trim", &[(DELAY, "-1")]);
}

#[test]
fn long_delay_is_kept() {
    passes_with(&["default"], "memory_stays_until_trim", &[(DELAY, "3600000"), (BACKGROUND, "1")]);
}

#[test]
fn background_thread_keeps_no_process_alive() {
    passes_with(&ours(MAIN), "process_ends_with_its_last_thread", &[(DELAY, "10"), (BACKGROUND, "1")]);
}

#[test]
fn background_thread_gives_back_for_an_idle_program() {
    for name in ["idle_program_gives_back", "idle_child_gives_back", "background_thread_takes_no_signal"] {
        passes_with(&ours(MAIN), name, &[(DELAY, "10"), (BACKGROUND, "1")]);
    }
}

mod allowance {
    cases!("allowance.c" on USUAL_POLICY:
        free_gives_back_in_any_order,
        free_gives_back_for_another_thread,
        free_gives_back_address_space,
        reuse_is_learned,
        large_turns_keep_one_request,
        two_workers_keep_one_request,
        growth_sweeps_between_survivors,
        resident_blocks_serve_before_purged_ones,
        successor_gets_the_cache_that_owns_its_blocks,
        workers_share_one_allowance,
        shrunk_blocks_give_up_their_room,
        many_shrunk_huge_blocks,
        growth_after_own_advice,
        aligned_gaps_are_found_again,
        trim_returns_the_tables,
        small_threads_share_arenas,
        busy_threads_get_their_own_arenas,
        threshold_keeps_pages,
        low_threshold_overrides_reuse,
        reserve_serves_small_sizes,
        one_arena_on_request,
        statistics_follow_the_stream,
        runs_where_mincore_kills,
        runs_in_a_small_address_space,
    );
}

mod huge_pages {
    cases!("huge_pages.c" on USUAL_POLICY:
        full_buffers_get_huge_pages,
        full_buffers_need_no_more_samples,
        zeroed_tables_stay_within_the_credit,
        zeroed_tables_earn_their_own_credit,
        full_and_roomy_buffers_in_turn_stay_small,
        roomy_buffers_stay_small,
        roomy_growth_stays_small,
        regular_heap_stays_sound_in_tides,
        huge_page_that_went_back_is_chosen_again,
        pages_that_go_back_lose_the_advice,
        partly_free_huge_pages_are_split,
    );
}
