//! Plugins, and blocks from glibc's own allocator.

use crate::cases::{ALL, build, build_library, chosen, limited_case, passes};
use dfwmalloc_tests::stdout_of;

fn passes_with_plugin(case: &str, plugin: &str) {
    passes(ALL, &build("loader.c", &[]), &[case, &build_library(plugin)]);
}

#[test]
fn new_throws_when_the_cxx_runtime_came_by_dlopen() {
    passes_with_plugin("cxx_runtime_loaded_locally", "operators.cpp");
    passes_with_plugin("cxx_runtime_loaded_globally", "operators.cpp");
}

#[test]
fn many_libraries_with_tls() {
    passes_with_plugin("many_libraries_with_tls", "plugin.c");
}

#[test]
fn deepbind_plugins_trade_blocks_with_their_host() {
    passes_with_plugin("deepbind_plugin_bound_now", "plugin.c");
    passes_with_plugin("deepbind_plugin_bound_lazily", "plugin.c");
    passes_with_plugin("cxx_runtime_deeply_bound", "operators.cpp");
}

cases!("loader.c" on ALL: functions_looked_up_in_libc, glibc_blocks_go_back_to_glibc);

#[test]
fn dlopen_knows_its_caller() {
    let plugin = build_library("plugin.c");
    let (_, in_sibling_folder) = plugin.rsplit_once("test-programs/").unwrap();
    let path = format!("$ORIGIN/../{in_sibling_folder}");
    passes(ALL, &build("loader.c", &[]), &["dlopen_knows_its_caller", &path]);
}

/// glibc's heap is low in a program at a fixed address, and its mappings lie among the arenas if the stack is unlimited.
#[test]
fn glibc_blocks_are_recognised_at_any_address() {
    let program = build("loader.c", &["-no-pie", "-fno-pie"]);
    for variant in chosen(ALL) {
        stdout_of(&mut limited_case(
            variant,
            "-s $(ulimit -Hs)",
            &program,
            &["glibc_blocks_go_back_to_glibc"],
        ));
    }
}
