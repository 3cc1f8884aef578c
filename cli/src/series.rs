//! A series of dumps as files in a directory.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use crate::input;

const PREFIX: &str = "dump-";

/// The name of the dump with this number.
pub fn file_name(number: u64) -> String {
    format!("{PREFIX}{number:06}.txt")
}

/// The dumps in a directory with their numbers, the oldest first. Any without a number come before them, by name.
pub fn list(directory: &Path) -> io::Result<Vec<(Option<u32>, PathBuf)>> {
    let mut dumps = Vec::new();
    for entry in directory.read_dir()? {
        let entry = entry?;
        if let Some(rest) = entry.file_name().to_string_lossy().strip_prefix(PREFIX) {
            // It may have been gzipped since.
            dumps.push((rest.split('.').next().and_then(|number| number.parse().ok()), entry.path()));
        }
    }
    dumps.sort();
    Ok(dumps)
}

/// The dumps that a command line names. A directory stands for those in it.
pub fn expand(arguments: &[PathBuf]) -> io::Result<Vec<PathBuf>> {
    let invalid = |message: String| io::Error::new(ErrorKind::InvalidInput, message);
    if arguments.iter().filter(|path| *path == Path::new("-")).count() > 1 {
        return Err(invalid("standard input holds only one dump. Give `-` once".into()));
    }
    let mut paths = Vec::new();
    for path in arguments {
        if !path.is_dir() {
            paths.push(path.clone());
            continue;
        }
        let name = input::name(path);
        let dumps = list(path).map_err(|error| invalid(format!("cannot list {name}: {error}")))?;
        if dumps.is_empty() {
            return Err(invalid(format!("{name} has no files named {PREFIX}*: name the dumps themselves")));
        }
        paths.extend(dumps.into_iter().map(|(_, path)| path));
    }
    Ok(paths)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_directory_is_read_in_the_order_of_its_numbers() {
        let folder = tempfile::tempdir().unwrap();
        let names = ["dump-2".into(), "dump-10.txt.gz".into(), file_name(999_999), file_name(1_000_000)];
        let dumps = names.map(|name| folder.path().join(name));
        dumps.iter().chain([&folder.path().join("notes")]).for_each(|path| std::fs::write(path, "").unwrap());
        assert_eq!(expand(&[folder.path().into()]).unwrap(), dumps);
        assert_eq!(list(folder.path()).unwrap()[1].0, Some(10));
    }
}
