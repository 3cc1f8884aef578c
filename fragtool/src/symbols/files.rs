//! Where the files of modules are looked for.

use std::ffi::OsString;
use std::fs::File;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use dfwmalloc_cli::display::printable;
use nix::fcntl::{OFlag, open};
use nix::sys::stat::Mode;

use crate::process::Process;
use crate::process::in_root::{open_file, regular_file};

const SYSTEM_DEBUG_FOLDER: &str = "/usr/lib/debug";

/// The file systems of a process and of the tool. The default is the tool's alone.
#[derive(Default)]
pub struct Files {
    /// The process's root directory. It stays usable after the process has exited.
    root: Option<OwnedFd>,
    /// Its executable, which may have been deleted or replaced since it started.
    executable: Option<OwnedFd>,
    /// Its libraries that have been deleted or replaced since it loaded them.
    deleted: Vec<OwnedFd>,
    debug_folders: Vec<PathBuf>,
}

fn handle(path: &Path, flags: OFlag) -> nix::Result<OwnedFd> {
    open(path, OFlag::O_PATH | OFlag::O_CLOEXEC | flags, Mode::empty())
}

impl Files {
    /// As a running process sees them, as far as we are allowed to.
    pub(crate) fn of(process: &Process) -> Self {
        let entry = |name| handle(&process.live_thread().ok()?.folder.join(name), OFlag::empty()).ok();
        let deleted = process.deleted_libraries().into_iter().map(|(_, handle)| handle).collect();
        Self { root: entry("root"), executable: entry("exe"), deleted, debug_folders: Vec::new() }
    }

    pub(super) fn given(root: Option<&Path>, debug_folders: Vec<PathBuf>) -> Result<Self> {
        let folder = |path: &Path| {
            handle(path, OFlag::O_DIRECTORY)
                .with_context(|| format!("cannot open the directory {}", printable(&path.to_string_lossy())))
        };
        debug_folders.iter().try_for_each(|path| folder(path).map(drop))?;
        Ok(Self { root: root.map(folder).transpose()?, debug_folders, ..Self::default() })
    }

    /// The file that the process knows by this path.
    pub(super) fn open(&self, path: &Path) -> Option<File> {
        let Some(root) = &self.root else { return open_own(path) };
        open_file(root, path)
    }

    /// The files at a path for the process and for us.
    pub(super) fn either(&self, path: PathBuf) -> impl Iterator<Item = File> {
        self.open(&path).into_iter().chain(self.root.as_ref().and_then(|_| open_own(&path)))
    }

    /// Files that may be the module at `path`, or a build of it with symbols. Only a build id can tell.
    pub(super) fn candidates(&self, path: &Path) -> impl Iterator<Item = File> {
        let copies = self.debug_folders.iter().filter_map(|folder| open_own(&folder.join(path.file_name()?)));
        let mapped = self.executable.iter().chain(&self.deleted).filter_map(regular_file);
        copies.chain(self.either(path.into())).chain(mapped)
    }

    /// Debug files by gdb's rule for build ids.
    pub(super) fn by_build_id(&self, id: &str) -> impl Iterator<Item = File> {
        let (first, rest) = id.split_at_checked(2).unwrap_or_default();
        let name = format!(".build-id/{first}/{rest}.debug");
        let system = self.either(Path::new(SYSTEM_DEBUG_FOLDER).join(&name));
        self.debug_folders.iter().filter_map(move |folder| open_own(&folder.join(&name))).chain(system)
    }

    /// Debug files by gdb's rule for the name in a module's `.gnu_debuglink`.
    pub(super) fn by_link(&self, module: &Path, name: &Path) -> impl Iterator<Item = File> {
        let folder = module.parent().unwrap_or(module);
        let mirrored = Path::new(SYSTEM_DEBUG_FOLDER).join(folder.strip_prefix("/").unwrap_or(folder));
        let beside = [folder.join(name), folder.join(".debug").join(name), mirrored.join(name)];
        let given = self.debug_folders.iter().filter_map(move |folder| open_own(&folder.join(name)));
        given.chain(beside.into_iter().flat_map(|path| self.either(path)))
    }
}

fn open_own(path: &Path) -> Option<File> {
    regular_file(&handle(path, OFlag::empty()).ok()?)
}

/// Undoes the `\xNN` that the library writes for bytes which are no text.
pub(super) fn unescaped(text: &str) -> PathBuf {
    let mut parts = text.split("\\x");
    let mut bytes = Vec::from(parts.next().unwrap_or_default());
    for part in parts {
        let escape = part
            .split_at_checked(2)
            .and_then(|(code, rest)| Some((u8::from_str_radix(code, 16).ok()?, rest)));
        match escape.filter(|(byte, _)| !(b' '..=b'~').contains(byte)) {
            Some((byte, rest)) => bytes.extend([byte].into_iter().chain(rest.bytes())),
            None => bytes.extend(b"\\x".iter().chain(part.as_bytes())),
        }
    }
    OsString::from_vec(bytes).into()
}
