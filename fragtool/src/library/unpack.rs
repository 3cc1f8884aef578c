//! Writes an embedded library where no other user can replace it.
//!
//! Whoever can replace the file runs code in every program that preloads it. So each folder on its
//! path must belong to us or to root, and be closed to others' changes.

use std::env;
use std::fs::{self, DirBuilder, Metadata, Permissions};
use std::hash::{DefaultHasher, Hasher};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::statvfs::{FsFlags, statvfs};
use nix::unistd::geteuid;

const WRITABLE_BY_OTHERS: u32 = 0o022;
/// In such a folder, as in /tmp, others can add entries but cannot move ours.
const STICKY: u32 = 0o1000;

/// The folders to try, best first.
pub fn places() -> Vec<PathBuf> {
    let folder = |name| env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let cache = folder("XDG_CACHE_HOME").or_else(|| Some(folder("HOME")?.join(".cache")));
    let temporary =
        [env::temp_dir(), "/var/tmp".into()].map(|path| path.join(format!("dfwmalloc-{}", geteuid())));
    cache.map(|cache| cache.join("dfwmalloc")).into_iter().chain(temporary).collect()
}

pub fn unpack(name: &str, contents: &[u8], places: Vec<PathBuf>) -> Result<PathBuf> {
    // Builds differ in name, so that a path that was printed once keeps its meaning.
    let mut hasher = DefaultHasher::new();
    hasher.write(contents);
    let build = format!("{}-{:016x}", env!("CARGO_PKG_VERSION"), hasher.finish());
    let mut reasons = String::new();
    for place in places {
        match safe_folder(&place.join(&build)).and_then(|folder| write(&folder, name, contents)) {
            Ok(path) => return Ok(path),
            Err(error) => reasons += &format!("\n  {}: {error:#}", place.display()),
        }
    }
    bail!("no safe place to unpack {name}. Set XDG_CACHE_HOME to a folder that only you can change{reasons}")
}

/// Creates the folder, checking each step before it takes the next. The result has no links in it.
fn safe_folder(wanted: &Path) -> Result<PathBuf> {
    let existing = wanted.ancestors().find(|path| path.exists()).context("no part of the path exists")?;
    let resolved = existing.canonicalize()?;
    let mut folder = PathBuf::new();
    for part in resolved.iter().chain(wanted.strip_prefix(existing)?) {
        folder.push(part);
        match DirBuilder::new().mode(0o755).create(&folder) {
            Err(error) if error.kind() != ErrorKind::AlreadyExists && !folder.exists() => bail!(error),
            _ => {}
        }
        let metadata = folder.symlink_metadata()?;
        let is_safe =
            is_protected(&metadata) || has_trusted_owner(&metadata) && metadata.mode() & STICKY != 0;
        ensure!(metadata.is_dir() && is_safe, "another user could change {}", folder.display());
    }
    ensure!(super::suits_ld_preload(&folder), "LD_PRELOAD cannot hold a space or a colon");
    ensure!(!statvfs(&folder)?.flags().contains(FsFlags::ST_NOEXEC), "it is mounted noexec");
    Ok(folder)
}

fn write(folder: &Path, name: &str, contents: &[u8]) -> Result<PathBuf> {
    let path = folder.join(name);
    let is_safe = path.symlink_metadata().is_ok_and(|metadata| metadata.is_file() && is_protected(&metadata));
    if !is_safe || fs::read(&path)? != contents {
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        file.write_all(contents)?;
        file.as_file().set_permissions(Permissions::from_mode(0o755))?;
        file.persist(&path)?;
    }
    Ok(path)
}

fn has_trusted_owner(metadata: &Metadata) -> bool {
    [0, geteuid().as_raw()].contains(&metadata.uid())
}

fn is_protected(metadata: &Metadata) -> bool {
    has_trusted_owner(metadata) && metadata.mode() & WRITABLE_BY_OTHERS == 0
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::{chown, symlink};

    use super::*;

    fn folder(path: PathBuf, mode: u32) -> PathBuf {
        fs::create_dir(&path).unwrap();
        fs::set_permissions(&path, Permissions::from_mode(mode)).unwrap();
        path
    }

    fn scratch() -> tempfile::TempDir {
        tempfile::Builder::new().permissions(Permissions::from_mode(0o700)).tempdir_in("/tmp").unwrap()
    }

    #[test]
    fn a_damaged_or_exposed_copy_is_replaced() {
        let top = scratch();
        let unpacked = || unpack("lib.so", b"code", vec![top.path().join("new/cache")]).unwrap();
        let path = unpacked();
        let inode = path.metadata().unwrap().ino();
        assert_eq!(unpacked().metadata().unwrap().ino(), inode);
        fs::write(&path, "oops").unwrap();
        assert_eq!(fs::read(unpacked()).unwrap(), b"code");
        fs::set_permissions(&path, Permissions::from_mode(0o777)).unwrap();
        assert_eq!(unpacked().metadata().unwrap().mode() & 0o777, 0o755);
    }

    #[test]
    fn folders_that_others_can_change_are_passed_over() {
        let top = scratch();
        let open = folder(top.path().join("open"), 0o777);
        symlink(&open, top.path().join("link")).unwrap();
        let mut places = vec![open.join("cache"), top.path().join("link/cache"), top.path().join("a space")];
        places.push(folder(top.path().join("group"), 0o775));
        if geteuid().is_root() {
            places.push(folder(top.path().join("theirs"), 0o755));
            chown(top.path().join("theirs"), Some(65534), None).unwrap();
        }
        let error = unpack("lib.so", b"code", places.clone()).unwrap_err().to_string();
        assert!(error.contains("XDG_CACHE_HOME") && error.contains("another user could change"), "{error}");
        assert_eq!(fs::read_dir(&open).unwrap().count(), 0);
        let sticky = folder(top.path().join("sticky"), 0o1777);
        places.push(sticky.join("cache"));
        assert!(unpack("lib.so", b"code", places).unwrap().starts_with(sticky.canonicalize().unwrap()));
    }
}
