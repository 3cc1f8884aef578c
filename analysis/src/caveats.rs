//! What a dump cannot tell, in words that every tool shows beside its figures.

use dfwmalloc_protocol::display::{Bytes, Count};

use crate::Analysis;

impl Analysis<'_> {
    /// Whether the dump has every row of the heap. If not, `outside_heap` includes the missing ones.
    pub fn is_complete(&self) -> bool {
        let metadata = self.dump.metadata();
        !metadata.partial && metadata.skipped == 0
    }

    /// Whether the ledger's `outside_heap` is a figure, and not 0 for want of one.
    pub fn knows_outside_heap(&self) -> bool {
        self.dump.metadata().rss_anon.is_some() && self.ledger.excess == 0
    }

    /// One sentence for each reason to read the figures with care.
    pub fn caveats(&self) -> Vec<String> {
        let (metadata, mut caveats) = (self.dump.metadata(), Vec::new());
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
        if metadata.rss_anon.is_none() {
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
