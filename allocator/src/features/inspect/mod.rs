//! Dumps of this process's heap: the walker, run on our own memory, and the signal handler that calls it.

pub(crate) mod handler;
mod own;
mod procfs;
mod workspace;

pub use dfwmalloc_walker::{
    Description, LAYOUT_VERSION, Layout, MAGIC, Outcome, PAGE, Scratch, Source, THREAD_NAME_SIZE, Unusable,
    write_dump,
};
pub use handler::at_exit;
pub(crate) use handler::start;
pub use own::dump;
pub use procfs::{Pagemap, describe_process};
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
