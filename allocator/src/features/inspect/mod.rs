//! Dumps of the heap. One walker reads the allocator's metadata through a [`Source`], guided by the
//! published [`Layout`]. It serves this process, and `dfwmalloc-fragtool` for another process or a core.

pub(crate) mod file;
mod handler;
mod layout;
mod own;
mod procfs;
mod published;
mod residency;
mod walk;
mod workspace;

pub use handler::at_exit;
pub(crate) use handler::start;
pub use layout::{Description, LAYOUT_VERSION, Layout, MAGIC, Unusable};
pub use own::dump;
pub use procfs::{Pagemap, describe_process};
pub use walk::{Outcome, PAGE, Scratch, Source, THREAD_NAME_SIZE, write_dump};
pub(crate) use workspace::after_fork;

/// Writes a dump of this process's heap, or of one arena, to the log, and returns whether it could.
pub(crate) fn dump_to_log(only: Option<&'static crate::store::arena::Arena>) -> bool {
    let written = own::dump_of(only, &mut |bytes| {
        crate::os::log::write(bytes);
        true
    });
    if !written {
        crate::os::log::message(format_args!(
            "no whole dump: another one did not end, or the heap is damaged"
        ));
    }
    written
}
