//! Libraries that were deleted or replaced since a process loaded them, as an upgrade of their package does.

use std::os::fd::OwnedFd;

use dfwmalloc_program::Area;
use nix::fcntl::{OFlag, open};
use nix::sys::stat::Mode;

use super::Process;

/// Each takes a file descriptor.
const MOST: usize = 128;

impl Process {
    /// A handle on each, which opens nothing yet, with its path in `maps`. The kernel allows this only with
    /// `CAP_CHECKPOINT_RESTORE` or `CAP_SYS_ADMIN`.
    pub fn deleted_libraries(&self) -> Vec<(String, OwnedFd)> {
        let mut mappings = self.mappings().unwrap_or_default();
        mappings.retain(|it| it.is_executable && it.path.starts_with('/') && it.path.ends_with(" (deleted)"));
        mappings.dedup_by(|next, last| next.path == last.path);
        let handles = mappings.into_iter().take(MOST).filter_map(|Area { addresses, path, .. }| {
            let link = format!("/proc/{}/map_files/{:x}-{:x}", self.id(), addresses.start, addresses.end);
            Some((path, open(link.as_str(), OFlag::O_PATH | OFlag::O_CLOEXEC, Mode::empty()).ok()?))
        });
        handles.collect()
    }
}
