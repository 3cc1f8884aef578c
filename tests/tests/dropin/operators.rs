//! The C++ operators, with each way of linking the runtime, and with others in front of us.

use crate::cases::{ALL, MAIN, build, build_library, chosen, passes};
use dfwmalloc_tests::{case, dist, library, stdout_of};

cases!("operators.cpp" on ALL:
    every_operator_allocates_or_frees,
    failure_throws_or_gives_null,
    failure_runs_the_new_handler,
    new_succeeds_once_the_handler_makes_room,
);

#[test]
fn program_replaces_only_some_operators() {
    for flags in [&[][..], &["-DARRAYS_ONLY"], &["-no-pie", "-fno-pie"]] {
        for name in ["other_operators_call_the_replacements", "nothrow_forms_do_not_wait_for_the_loader"] {
            passes(ALL, &build("replaced_operators.cpp", flags), &[name]);
        }
    }
}

/// The flags that link us with a static C++ runtime, which then brings no operators.
fn static_runtimes() -> [[String; 3]; 3] {
    let (archive, shared) = (dist("lib/libdfwmalloc.a"), library("default"));
    [("-static", &archive), ("-static-libstdc++", &archive), ("-static-libstdc++", &shared)].map(
        |(flag, library)| {
            [flag.to_owned(), library.display().to_string(), format!("-Wl,-rpath,{}", dist("lib").display())]
        },
    )
}

#[test]
fn failure_throws_with_a_static_runtime() {
    for flags in static_runtimes() {
        let flags = flags.each_ref().map(String::as_str);
        let program = build("operators.cpp", &flags);
        for name in ["failure_throws_or_gives_null", "failure_runs_the_new_handler"] {
            passes(&["glibc"], &program, &[name]);
        }
        stdout_of(&mut case("glibc", &build("bare_catch.cpp", &flags), &[]));
    }
}

#[test]
fn a_program_that_links_the_archive_may_replace_operators() {
    let program = build("replaced_operators.cpp", &static_runtimes()[0].each_ref().map(String::as_str));
    passes(&["glibc"], &program, &["other_operators_call_the_replacements"]);
}

#[test]
fn a_wrapper_of_malloc_sees_every_operator() {
    let (program, wrapper) = (build("operators.cpp", &[]), build_library("counting_wrapper.c"));
    for variant in chosen(&[MAIN, &["debug"]].concat()) {
        let behind = if variant == "glibc" { String::new() } else { library(variant).display().to_string() };
        for name in ["a_wrapper_sees_every_call", "failure_runs_the_new_handler"] {
            stdout_of(case("glibc", &program, &[name]).env("LD_PRELOAD", format!("{wrapper} {behind}")));
        }
    }
}
