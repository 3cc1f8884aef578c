//! Paths as another process sees them. Its symbolic links must not lead the tool out of its root.

use std::ffi::OsString;
use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{OFlag, OpenHow, ResolveFlag, openat, openat2, readlinkat};
use nix::sys::stat::{Mode, fstat};

use super::handle::is_missing_call;

/// As many links as the kernel follows in one path.
const MOST_LINKS: usize = 40;
const NAME_ONLY: OFlag = OFlag::O_PATH.union(OFlag::O_CLOEXEC);

/// An `O_PATH` descriptor of what `path` names when `root` is the root directory.
pub fn open(root: impl AsFd, path: &Path) -> nix::Result<OwnedFd> {
    let rules = ResolveFlag::RESOLVE_IN_ROOT | ResolveFlag::RESOLVE_NO_MAGICLINKS;
    match openat2(&root, path, OpenHow::new().flags(NAME_ONLY).resolve(rules)) {
        // `EAGAIN` says that some rename raced with a `..`.
        Err(error) if is_missing_call(error) || error == Errno::EAGAIN => step_by_step(root.as_fd(), path),
        outcome => outcome,
    }
}

/// Opens the regular file at `path` under `root`.
pub fn open_file(root: impl AsFd, path: &Path) -> Option<File> {
    regular_file(&open(root, path).ok()?)
}

/// Opens for reading, unless it is a pipe or a device, which opening could block on or disturb.
pub fn regular_file(handle: &OwnedFd) -> Option<File> {
    let path = PathBuf::from(format!("/proc/self/fd/{}", handle.as_raw_fd()));
    path.is_file().then(|| File::open(path).ok())?
}

/// For kernels before 5.6. The kernel gets one name at a time, and follows neither a link nor `..` itself.
fn step_by_step(root: BorrowedFd, path: &Path) -> nix::Result<OwnedFd> {
    let last_first = |path: &Path| path.iter().rev().map(OsString::from).collect::<Vec<_>>();
    let (mut ahead, mut behind, mut links) = (last_first(path), Vec::<OwnedFd>::new(), 0);
    while let Some(name) = ahead.pop() {
        match name.as_encoded_bytes() {
            b"/" => behind.clear(),
            b"." => {}
            b".." => drop(behind.pop()),
            _ => {
                let folder = behind.last().map_or(root, AsFd::as_fd);
                let next = openat(folder, &*name, NAME_ONLY | OFlag::O_NOFOLLOW, Mode::empty())?;
                if fstat(&next)?.st_mode & libc::S_IFMT != libc::S_IFLNK {
                    behind.push(next);
                } else if links == MOST_LINKS {
                    return Err(Errno::ELOOP);
                } else {
                    links += 1;
                    ahead.extend(last_first(readlinkat(&next, "")?.as_ref()));
                }
            }
        }
    }
    behind.pop().map_or_else(|| openat(root, ".", NAME_ONLY, Mode::empty()), Ok)
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::{MetadataExt, symlink};

    use super::*;

    #[test]
    fn no_link_leads_out_of_the_root() {
        let outer = tempfile::tempdir().unwrap();
        let top = outer.path().join("root");
        fs::create_dir_all(top.join("a/b")).unwrap();
        fs::write(outer.path().join("outside"), "").unwrap();
        let links = [("absolute", "/a/b"), ("a/up", "../../../a"), ("out", "../outside"), ("loop", "loop")];
        links.iter().for_each(|(link, to)| symlink(to, top.join(link)).unwrap());
        symlink(outer.path().join("outside"), top.join("a/out")).unwrap();

        let root = File::open(&top).unwrap();
        let cases = [
            ("/", Ok("")),
            ("/absolute", Ok("a/b")),
            ("./absolute/..", Ok("a")),
            ("/../a/up/b", Ok("a/b")),
            ("/out", Err(Errno::ENOENT)),
            ("/a/out", Err(Errno::ENOENT)),
            ("/loop", Err(Errno::ELOOP)),
        ];
        for (path, expected) in cases {
            let expected = expected.map(|name| top.join(name).metadata().unwrap().ino());
            for found in [open(&root, path.as_ref()), step_by_step(root.as_fd(), path.as_ref())] {
                assert_eq!(found.map(|it| fstat(it).unwrap().st_ino), expected, "{path}");
            }
        }
    }
}
