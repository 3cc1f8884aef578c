//! Has a program load the shared library.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::Command;
use std::{env, iter};

use anyhow::{Result, ensure};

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
