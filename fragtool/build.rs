//! Builds the shared libraries for the tool to carry, because `cargo install` installs only programs.
//!
//! Release builds do so unless `DFWMALLOC_EMBED_LIBRARIES` is `0`, as it is under `make`. Other builds
//! do so only if it is `1`.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs, thread};

#[path = "src/library/variants.rs"]
mod variants;

fn main() {
    println!("cargo::rerun-if-env-changed=DFWMALLOC_EMBED_LIBRARIES");
    let wanted = match env::var("DFWMALLOC_EMBED_LIBRARIES") {
        Ok(choice) => choice != "0",
        Err(_) => env::var("PROFILE").is_ok_and(|profile| profile == "release"),
    };
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    let mut entries = String::new();
    if wanted {
        for folder in ["allocator", "protocol", "walker"] {
            println!("cargo::rerun-if-changed=../{folder}");
        }
        // A library is one unit of code, so its build keeps only one core busy.
        let builds = variants::VARIANTS.map(|variant| {
            let out = out.clone();
            thread::spawn(move || format!("({variant:?}, include_bytes!({:?})),", build(variant, &out)))
        });
        entries.extend(builds.map(|build| build.join().expect("each library builds")));
    }
    fs::write(out.join("embedded.rs"), format!("&[{entries}]")).expect("OUT_DIR is writable");
}

/// The same command as in `allocator/rules.mk`.
fn build(variant: &str, out: &Path) -> PathBuf {
    let (name, target) = (variants::file_name(variant), out.join(variant));
    let feature = if variant == "default" { "" } else { variant };
    let status = Command::new(env::var_os("CARGO").expect("cargo sets CARGO"))
        .args(["rustc", "-p", "dfwmalloc-shared", "--profile", "library", "--target-dir"])
        .arg(&target)
        .args(["--features", &format!("freestanding {feature}")])
        .args(["--", "-C", &format!("link-arg=-Wl,-soname,{name}")])
        // A build folder shared with the outer cargo would be locked, and a target would move the output.
        .env("CARGO_BUILD_BUILD_DIR", &target)
        .env_remove("CARGO_BUILD_TARGET")
        .env_remove("RUSTC_WORKSPACE_WRAPPER")
        .status();
    assert!(status.is_ok_and(|status| status.success()), "cannot build {name}");
    target.join("library/libdfwmalloc_shared.so")
}
