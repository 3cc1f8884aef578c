//! Whether the loader would preload our library into a program.

use std::env;
use std::ffi::{CString, OsStr};
use std::fs::{File, Metadata};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use nix::unistd::{AccessFlags, access, getgid, getuid};
use object::elf::{ELFMAG, EM_X86_64, FileHeader64};
use object::read::elf::{FileHeader, ProgramHeader};
use object::{LittleEndian, ReadCache};

/// As deep as the kernel follows `#!` lines.
const INTERPRETER_DEPTH: usize = 5;

/// Fails, with the reason, if the program is known to ignore `LD_PRELOAD`. All else is left to `exec`.
pub fn check(program: &OsStr) -> Result<()> {
    let Some(mut path) = locate(program) else { return Ok(()) };
    for _ in 0..INTERPRETER_DEPTH {
        let Some(metadata) = path.metadata().ok().filter(Metadata::is_file) else { break };
        let mut start = Vec::new();
        // A program need not be readable. Then only its mode can tell.
        let _ = File::open(&path).and_then(|file| file.take(256).read_to_end(&mut start));
        if let Some(interpreter) = interpreter(&start) {
            path = interpreter;
            continue;
        }
        let wrong_kind = || start.starts_with(&ELFMAG).then(|| wrong_kind(&path)).flatten();
        if let Some(reason) = privilege(&path, &metadata).or_else(wrong_kind) {
            bail!("cannot preload the library into {}: {reason}", path.display());
        }
        break;
    }
    Ok(())
}

fn locate(program: &OsStr) -> Option<PathBuf> {
    if program.as_bytes().contains(&b'/') {
        return Some(program.into());
    }
    let search_path = env::var_os("PATH")?;
    let mut candidates = env::split_paths(&search_path).map(|folder| folder.join(program));
    candidates.find(|path| path.is_file() && access(path, AccessFlags::X_OK).is_ok())
}

fn interpreter(start: &[u8]) -> Option<PathBuf> {
    let word = start.strip_prefix(b"#!")?.trim_ascii_start().split(u8::is_ascii_whitespace).next()?;
    Some(OsStr::from_bytes(word).into())
}

fn privilege(path: &Path, metadata: &Metadata) -> Option<&'static str> {
    let has = |bits| metadata.mode() & bits == bits;
    if has(libc::S_ISUID) && metadata.uid() != getuid().as_raw() {
        Some("it is set-uid, so the loader ignores LD_PRELOAD. Run it as its owner, or run a copy")
    } else if has(libc::S_ISGID | libc::S_IXGRP) && metadata.gid() != getgid().as_raw() {
        Some("it is set-gid, so the loader ignores LD_PRELOAD. Run it in its group, or run a copy")
    } else if !getuid().is_root() && has_capabilities(path) {
        Some("it has file capabilities, so the loader ignores LD_PRELOAD. Run it as root, or run a copy")
    } else {
        None
    }
}

fn has_capabilities(path: &Path) -> bool {
    CString::new(path.as_os_str().as_bytes()).is_ok_and(|path| {
        // SAFETY: both strings end with a zero, and with a size of 0 nothing is written.
        unsafe { libc::getxattr(path.as_ptr(), c"security.capability".as_ptr(), std::ptr::null_mut(), 0) > 0 }
    })
}

fn wrong_kind(path: &Path) -> Option<&'static str> {
    let data = &ReadCache::new(File::open(path).ok()?);
    let header = FileHeader64::<LittleEndian>::parse(data).ok();
    let Some(header) = header.filter(|header| header.e_machine(LittleEndian) == EM_X86_64) else {
        return Some("it is not an x86-64 program. Build it for x86-64");
    };
    let segments = header.program_headers(LittleEndian, data).ok()?;
    match segments.iter().find_map(|segment| segment.interpreter(LittleEndian, data).ok().flatten()) {
        None => Some(
            "it is statically linked. Link it dynamically; or link DFWMalloc into it, and start it with \
             DFWMALLOC_FRAGTOOL=1",
        ),
        Some(loader) if String::from_utf8_lossy(loader).contains("ld-musl") => {
            Some("it uses musl, and the library needs glibc. Build it for glibc")
        }
        Some(_) => None,
    }
}
