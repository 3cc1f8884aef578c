//! What a dump cannot tell of glibc's heap.

use dfwmalloc_cli::display::Bytes;
use dfwmalloc_protocol::dump::Glibc;

use crate::Analysis;

pub(crate) fn caveats(_: &Analysis<'_>, glibc: &Glibc) -> Vec<String> {
    let unknown = Some(glibc.unread.unknown).filter(|&bytes| bytes > 0);
    Vec::from_iter(
        unknown.map(|it| format!("{} of the heap could not be read, and count as used.", Bytes(it))),
    )
}
