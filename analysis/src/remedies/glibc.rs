//! The remedies for glibc's heap.

use super::{Accuracy, Action, Remedy};
use crate::Analysis;

/// What a remedy for glibc's heap does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GlibcAction {
    /// Call `malloc_trim(0)`.
    MallocTrim,
}

impl GlibcAction {
    /// Its name in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::MallocTrim => "malloc_trim",
        }
    }
}

pub(super) fn remedies(analysis: &Analysis<'_>) -> Vec<Remedy> {
    if analysis.is_healthy() || analysis.dump.metadata().glibc.is_none() {
        return Vec::new();
    }
    let (bytes, accuracy) = (analysis.ledger.free_releasable, analysis.accuracy(Accuracy::Exact));
    vec![Remedy { action: Action::Glibc(GlibcAction::MallocTrim), bytes, accuracy }]
}
