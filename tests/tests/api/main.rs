//! What the libraries offer beyond `malloc`: the debug heap, `dfwmalloc.h` and the inline headers.

mod debug;
mod inline;
mod interface;
mod moving;
mod private;
mod scan;

use dfwmalloc_tests::{case, compile, dist};
use std::path::PathBuf;
use std::process::Command;

const VARIANTS: [&str; 6] = ["default", "fragtool", "crypto", "debug", "compact", "enterprise"];

/// Compiles a file, named from the top of the tree, against libdfwmalloc.so.
fn linked(source: &str, flags: &[&str]) -> PathBuf {
    let folder = dist("lib").display().to_string();
    compile(source, &[flags, &["-L", &folder, &format!("-Wl,-rpath,{folder}"), "-ldfwmalloc"]].concat())
}

/// A command for a case of a file in `programs/api/`.
fn case_in(variant: &str, source: &str, arguments: &[&str]) -> Command {
    case(variant, &linked(&format!("tests/programs/api/{source}"), &[]), arguments)
}
