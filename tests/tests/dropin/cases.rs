//! Runs one case of a C program on several allocators.

use dfwmalloc_tests::{compile, preloaded, stdout_of};
use std::path::{Path, PathBuf};
use std::process::Command;

/// Every library that is built, and glibc.
pub const ALL: &[&str] = &["glibc", "default", "fragtool", "crypto", "compact", "enterprise", "debug"];
/// All but the debug library, which writes to every block and holds freed ones back.
pub const LEAN: &[&str] = &["glibc", "default", "fragtool", "crypto", "compact", "enterprise"];
/// For slow cases: one library for each fast path, and glibc.
pub const MAIN: &[&str] = &["glibc", "default", "crypto"];
/// The libraries that can be dumped.
pub const INSPECTABLE: &[&str] = &["fragtool", "crypto", "compact", "enterprise"];

/// Those of `variants` that `TEST_VARIANTS` allows.
pub fn chosen<'a>(variants: &[&'a str]) -> Vec<&'a str> {
    let allowed = std::env::var("TEST_VARIANTS").ok();
    let is_allowed =
        |variant: &&str| allowed.as_ref().is_none_or(|list| list.split(',').any(|v| v == *variant));
    variants.iter().copied().filter(is_allowed).collect()
}

/// The chosen variants without glibc, for behaviour that glibc does not have.
pub fn ours<'a>(variants: &[&'a str]) -> Vec<&'a str> {
    chosen(variants).into_iter().filter(|variant| *variant != "glibc").collect()
}

/// Compiles a file of `programs/dropin/`.
pub fn build(source: &str, flags: &[&str]) -> PathBuf {
    compile(&format!("tests/programs/dropin/{source}"), &[flags, &["-ldl"]].concat())
}

/// Compiles a file of `programs/dropin/` as a shared library, and returns its path.
pub fn build_library(source: &str) -> String {
    build(source, &["-shared", "-fPIC"]).display().to_string()
}

/// A command for a case, which is the first of `arguments`.
pub fn case(variant: &str, program: &Path, arguments: &[&str]) -> Command {
    let mut command = preloaded(variant, program);
    command.args(arguments);
    command
}

/// A command for a case that starts under a limit, such as `-v 1024`.
pub fn limited_case(variant: &str, limit: &str, program: &Path, arguments: &[&str]) -> Command {
    let mut command = preloaded(variant, "sh");
    command.arg("-c").arg(format!("ulimit {limit} && exec \"$@\"")).arg("sh").arg(program).args(arguments);
    command
}

/// Asserts that a case passes on each variant.
#[track_caller]
pub fn passes(variants: &[&str], program: &Path, arguments: &[&str]) {
    for variant in chosen(variants) {
        stdout_of(&mut case(variant, program, arguments));
    }
}

/// Defines a test for each named case of a program.
macro_rules! cases {
    ($source:literal on $variants:ident: $($name:ident),+ $(,)?) => {$(
        #[test]
        fn $name() {
            use $crate::cases::{$variants, build, passes};
            passes($variants, &build($source, &[]), &[stringify!($name)]);
        }
    )+};
}
