//! Versions of glibc other than the machine's, for the extended tests.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::{compile, root, skip};

/// The exit status of `fetch-glibc` on a system that has no Debian archive to fetch from.
const NOT_DEBIAN: i32 = 3;

/// A glibc with its headers and C++ runtime, unpacked under `target/glibc`.
pub struct OtherGlibc {
    folder: PathBuf,
}

impl OtherGlibc {
    /// Downloads `2.31`, `2.36` or `2.41`, unless it is there. Outside Debian it says that the test is skipped.
    #[track_caller]
    pub fn fetch(version: &str) -> Option<Self> {
        let output = Command::new(root().join("tests/fetch-glibc")).arg(version).output().expect("sh runs");
        let complaint = String::from_utf8_lossy(&output.stderr);
        if output.status.code() == Some(NOT_DEBIAN) {
            skip(format!("needs glibc {version}: {}", complaint.trim_end()));
            return None;
        }
        assert!(output.status.success(), "no glibc {version}: {complaint}");
        Some(Self { folder: String::from_utf8_lossy(&output.stdout).trim_end().into() })
    }

    /// The folder of `libc.so.6`.
    pub fn libraries(&self) -> PathBuf {
        self.folder.join("usr/lib/x86_64-linux-gnu")
    }

    /// Its dynamic loader.
    pub fn loader(&self) -> PathBuf {
        self.libraries().join("ld-linux-x86-64.so.2")
    }

    /// The compiler flags for a program that is built against this glibc, and starts on it by itself.
    pub fn flags(&self) -> Vec<String> {
        let libraries = self.libraries().display().to_string();
        vec![
            format!("--sysroot={}", self.folder.display()),
            format!("-B{libraries}"),
            format!("-L{libraries}"),
            format!("-Wl,--dynamic-linker={}", self.loader().display()),
            format!("-Wl,--disable-new-dtags,-rpath,{libraries}"),
        ]
    }

    /// Like [`compile`], with [`flags`](Self::flags).
    pub fn compile(&self, source: &str, flags: &[&str]) -> PathBuf {
        let own = self.flags();
        compile(source, &own.iter().map(String::as_str).chain(flags.iter().copied()).collect::<Vec<_>>())
    }

    /// A command that runs a program of the machine on this glibc, which must be no older than the machine's.
    pub fn command(&self, preload: Option<&Path>, executable: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(self.loader());
        command.arg("--library-path").arg(self.libraries());
        if let Some(library) = preload {
            command.arg("--preload").arg(library);
        }
        command.arg(executable);
        command
    }
}
