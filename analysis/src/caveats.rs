//! What a dump cannot tell, in words that every tool shows beside its figures.

use dfwmalloc_cli::display::{Bytes, Count, shorten};

use crate::Analysis;

impl Analysis<'_> {
    /// One sentence for each reason to read the figures with care.
    pub fn caveats(&self) -> Vec<String> {
        let (metadata, mut caveats) = (self.dump.metadata(), Vec::new());
        // A library that only watches malloc passes each call on to ours.
        let serves_malloc = metadata.glibc.is_none() && self.balance.is_heap_read && self.ledger.used > 0;
        if let Some(other) = metadata.process.malloc_ahead.as_ref().filter(|_| !serves_malloc) {
            let other = shorten(other, 60);
            caveats.push(format!(
                "Another malloc is ahead of DFWMalloc's in LD_PRELOAD or the program: {other}."
            ));
        }
        if let Some(why) = &metadata.heap_unread {
            caveats.push(format!("The heap was not read: {}.", shorten(why, 400)));
        }
        if metadata.partial {
            caveats.push("The dump is partial: rows after the cut count as outside the heap.".into());
        }
        if metadata.skipped > 0 {
            let skipped = Count(metadata.skipped);
            caveats.push(format!("Damaged blocks were skipped ({skipped}), and count as outside the heap."));
        }
        if !self.dump.has_residency() {
            let all = self.dump.rows().iter().all(|row| row.resident_mask.is_none());
            let lack = if all {
                "The dump has no residency, so every page"
            } else {
                "Some rows have no residency, so each of their pages"
            };
            caveats.push(format!("{lack} counts as resident."));
        }
        if metadata.residency_is_estimated {
            caveats.push("Residency is estimated: a page counts as resident unless it is all zeros.".into());
        }
        if !self.balance.knows_outside_heap && self.ledger.excess == 0 {
            caveats.push("The dump has no rss_anon, so memory outside the heap is unknown.".into());
        }
        if self.ledger.excess > 0 {
            let excess = Bytes(self.ledger.excess);
            caveats.push(format!("The heap exceeds rss_anon by {excess}, so memory outside it is unknown."));
        }
        caveats.extend(metadata.glibc.iter().flat_map(|glibc| crate::glibc::caveats(self, glibc)));
        caveats.extend(metadata.python.iter().flat_map(crate::python::caveats));
        caveats
    }
}
