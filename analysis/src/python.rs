//! What a dump cannot tell of Python's own heap.

use dfwmalloc_cli::display::{Bytes, shorten};
use dfwmalloc_protocol::dump::Python;

/// A pool that is in use at this very moment is often missed, and a few change no figure.
const NOTABLE_SKIPPED: u64 = 256 << 10;

pub(crate) fn caveats(python: &Python) -> Vec<String> {
    let name = shorten(&python.name, 24);
    let caveats = [
        python.unread.as_ref().map(|why| format!("The heap of {name} was not read: {}.", shorten(why, 400))),
        python
            .has_debug_hooks
            .then(|| format!("{name} has its debug hooks on, which add 24 bytes to each object.")),
        (python.skipped >= NOTABLE_SKIPPED).then(|| {
            format!("{} of Python's pools were in swap or damaged, and are left out.", Bytes(python.skipped))
        }),
    ];
    caveats.into_iter().flatten().collect()
}
