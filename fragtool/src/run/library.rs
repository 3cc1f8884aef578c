//! Finds the shared library, and has a program load it.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, iter};

use anyhow::{Result, bail, ensure};

const INSTALLED: [&str; 4] = ["/usr/local/lib", "/usr/lib", "/usr/lib/x86_64-linux-gnu", "/usr/lib64"];

/// The absolute path of a variant, such as `fragtool` or `crypto`.
pub fn find(variant: &str) -> Result<PathBuf> {
    let name = format!("libdfwmalloc-{variant}.so");
    let beside_tool = env::current_exe().ok().and_then(|tool| Some(tool.parent()?.parent()?.join("lib")));
    let folders: Vec<PathBuf> = beside_tool.into_iter().chain(INSTALLED.map(PathBuf::from)).collect();
    match folders.iter().map(|folder| folder.join(&name)).find(|path| path.is_file()) {
        Some(path) => Ok(path),
        None => {
            let tried: Vec<_> = folders.iter().map(|folder| folder.display().to_string()).collect();
            bail!("cannot find {name} in {}. Build it with `make`, or install it", tried.join(", "))
        }
    }
}

/// Puts the library first in the command's `LD_PRELOAD`, where its `malloc` wins, and keeps the rest.
pub fn preload(command: &mut Command, library: &Path) -> Result<()> {
    let contains =
        |separators: &[u8]| library.as_os_str().as_bytes().iter().any(|it| separators.contains(it));
    ensure!(!contains(b":;"), "the loader cannot take `:` or `;` in a path. Move {}", library.display());
    match (library.parent(), library.file_name()) {
        // A space separates the entries of LD_PRELOAD, but not those of LD_LIBRARY_PATH.
        (Some(folder), Some(name)) if contains(b" ") => {
            prepend(command, "LD_LIBRARY_PATH", folder.as_os_str());
            prepend(command, "LD_PRELOAD", name);
        }
        _ => prepend(command, "LD_PRELOAD", library.as_os_str()),
    }
    Ok(())
}

fn prepend(command: &mut Command, variable: &str, entry: &OsStr) {
    let rest = env::var_os(variable).filter(|value| !value.is_empty());
    let entries: Vec<OsString> = iter::once(entry.to_owned()).chain(rest).collect();
    command.env(variable, entries.join(OsStr::new(":")));
}
