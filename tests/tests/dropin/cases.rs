//! Runs one case of a C program on several allocators.

use dfwmalloc_tests::{OtherGlibc, case, compile, preloaded, skip, stdout_of};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

/// Every library that is built, and glibc.
pub const ALL: &[&str] = &["glibc", "default", "fragtool", "crypto", "compact", "enterprise", "debug"];
/// All but the debug library, which writes to every block and holds freed ones back.
pub const LEAN: &[&str] = &["glibc", "default", "fragtool", "crypto", "compact", "enterprise"];
/// For slow cases: one library for each fast path, and glibc.
pub const MAIN: &[&str] = &["glibc", "default", "crypto"];
/// The library whose policy for keeping memory the cases describe. glibc has another.
pub const USUAL_POLICY: &[&str] = &["default"];
/// The libraries that can be dumped.
pub const INSPECTABLE: &[&str] = &["fragtool", "crypto", "compact", "enterprise"];

/// Those of `variants` that `TEST_VARIANTS` allows.
#[track_caller]
pub fn chosen<'a>(variants: &[&'a str]) -> Vec<&'a str> {
    let Some(list) = std::env::var_os("TEST_VARIANTS") else { return variants.to_vec() };
    let chosen = among(variants, &list.to_string_lossy()).unwrap_or_else(|error| panic!("{error}"));
    if chosen.is_empty() && !variants.is_empty() {
        skip(format_args!("TEST_VARIANTS has none of {}", variants.join(",")));
    }
    chosen
}

fn among<'a>(variants: &[&'a str], list: &str) -> Result<Vec<&'a str>, String> {
    match list.split(',').find(|name| !ALL.contains(name)) {
        Some(name) => Err(format!("TEST_VARIANTS names `{name}`, which is none of {}", ALL.join(","))),
        None => Ok(variants.iter().copied().filter(|it| list.split(',').any(|name| name == *it)).collect()),
    }
}

#[test]
fn a_mistyped_variant_is_an_error() {
    assert_eq!(among(MAIN, "crypto,debug,glibc"), Ok(vec!["glibc", "crypto"]));
    for list in ["cyrpto", "", "glibc, crypto"] {
        assert!(among(MAIN, list).unwrap_err().contains("none of glibc,default"), "{list}");
    }
}

/// The chosen variants without glibc, for behaviour that glibc does not have.
pub fn ours<'a>(variants: &[&'a str]) -> Vec<&'a str> {
    chosen(&variants.iter().copied().filter(|variant| *variant != "glibc").collect::<Vec<_>>())
}

/// Compiles a file of `programs/dropin/`, to run on the version of glibc that `TEST_GLIBC` names, if any.
pub fn build(source: &str, flags: &[&str]) -> PathBuf {
    static OTHER_GLIBC: LazyLock<Option<OtherGlibc>> =
        LazyLock::new(|| OtherGlibc::fetch(&std::env::var("TEST_GLIBC").ok()?));
    let (source, flags) = (format!("tests/programs/dropin/{source}"), [flags, &["-ldl"]].concat());
    OTHER_GLIBC.as_ref().map_or_else(|| compile(&source, &flags), |glibc| glibc.compile(&source, &flags))
}

/// Compiles a file of `programs/dropin/` as a shared library, and returns its path.
pub fn build_library(source: &str) -> String {
    build(source, &["-shared", "-fPIC"]).display().to_string()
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
