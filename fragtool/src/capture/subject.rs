//! What a dump is taken of: a running process, or a core file.

use std::fs::File;

use dfwmalloc_program::{Area, Files};
use dfwmalloc_walker::Source;

use crate::process::Process;

pub struct Subject<'a> {
    /// Its memory. Which pages are resident can often be asked even if it is `closed`.
    pub source: &'a mut dyn Source,
    /// Its mappings, in address order.
    pub areas: &'a [Area],
    /// The files that it has loaded.
    pub files: Files<'a>,
    /// The path of its executable, as `areas` has it.
    pub executable: &'a str,
    /// `None` for a core file.
    pub process: Option<&'a Process>,
    /// In a core file, where the C library has its record of each thread.
    pub thread_pointers: &'a [u64],
    /// Why its memory cannot be read, and what to do. It has no last full stop.
    pub closed: Option<&'a str>,
    /// Whether to keep notes and progress off standard error.
    pub is_quiet: bool,
}

impl Subject<'_> {
    /// The files that it has loaded as programs or libraries, each once, the executable first.
    pub fn objects(&self) -> Vec<&str> {
        let is_object = |area: &&Area| area.path.starts_with('/') && area.is_executable;
        let mut paths: Vec<_> = self.areas.iter().filter(is_object).map(|area| area.path.as_str()).collect();
        paths.sort_by_key(|path| (*path != self.executable, *path));
        paths.dedup();
        paths
    }

    pub fn open(&self, path: &str) -> Option<File> {
        (self.files.open)(path)
    }
}
