//! The price of a trim.

use super::{Accuracy, Action, Remedy};
use crate::Analysis;

pub(super) fn remedies(analysis: &Analysis<'_>) -> Vec<Remedy> {
    if analysis.is_healthy() || analysis.dump.metadata().glibc.is_some() {
        return Vec::new();
    }
    let (bytes, accuracy) = (analysis.ledger.free_releasable, analysis.accuracy(Accuracy::Exact));
    vec![Remedy { action: Action::Trim, bytes, accuracy }]
}
