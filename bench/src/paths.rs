//! Where things are in the source tree that this program was built from.

use std::path::{Path, PathBuf};

fn in_tree(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name(path)
}

/// A file that `make bench-tools` builds.
pub fn bench_build(name: &str) -> PathBuf {
    in_tree("target/bench").join(name)
}

/// A file that `make` builds.
pub fn dist(name: &str) -> PathBuf {
    in_tree("target/dist").join(name)
}

/// The scripts for real programs. Every run starts in this folder.
pub fn programs() -> PathBuf {
    in_tree("bench/programs")
}

/// The system's programs come first: a version manager's wrapper script would be measured along.
pub fn search_path() -> String {
    format!("/usr/bin:/bin:{}", std::env::var("PATH").unwrap_or_default())
}

pub fn is_installed(program: &str) -> bool {
    std::env::split_paths(&search_path()).any(|folder| folder.join(program).is_file())
}
