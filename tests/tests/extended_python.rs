//! Python's pools and types, beside what the interpreter itself says of them.
#![cfg(feature = "extended")]

#[path = "pictures/browser.rs"]
mod browser;
#[path = "objects/census.rs"]
mod census;
#[path = "objects/figures.rs"]
mod figures;
#[path = "objects/survivors.rs"]
mod survivors;
#[path = "objects/web.rs"]
mod web;

use std::path::PathBuf;
use std::process::Command;

use dfwmalloc_tests::{root, stdout_of};

const PYTHON: &str = "/usr/bin/python3";

/// The system's CPython, pyenv's from 3.8 on, and those in `TEST_PYTHONS`, each with its minor version.
fn pythons() -> Vec<(PathBuf, u32)> {
    let pyenv = std::env::home_dir().and_then(|home| home.join(".pyenv/versions").read_dir().ok());
    let pyenv = pyenv.into_iter().flatten().map(|entry| entry.unwrap().path().join("bin/python3"));
    let given = std::env::var_os("TEST_PYTHONS").unwrap_or_default();
    let others =
        pyenv.filter(|path| path.exists()).chain(std::env::split_paths(&given).filter(|_| !given.is_empty()));
    let with_version = |path: PathBuf| {
        let question = "import sys; print(sys.version_info[1] * (sys.implementation.name == 'cpython') * ('t' not in sys.abiflags))";
        let minor = stdout_of(Command::new(&path).args(["-c", question])).trim().parse().unwrap();
        (path, minor)
    };
    [PYTHON.into()].into_iter().chain(others).map(with_version).filter(|(_, minor)| *minor >= 8).collect()
}

fn script(name: &str) -> PathBuf {
    root().join("tests/programs/objects").join(name)
}
