//! Giving free pages back: now, unasked, or once they are unlocked.

use super::{Accuracy, Action, GlibcAction, Remedy};
use crate::Analysis;

pub(super) fn remedies(analysis: &Analysis<'_>) -> Vec<Remedy> {
    let accuracy = analysis.accuracy(Accuracy::Exact);
    let unlock = Remedy { action: Action::Unlock, bytes: analysis.sharing.locked.free_releasable, accuracy };
    let action = analysis.trim_action();
    let accuracy = match action {
        _ if analysis.sharing.left_in_huge_pages > analysis.sharing.private.free_releasable / 20 => {
            Accuracy::Bound
        }
        // The timed pass spares what a program keeps reusing.
        Action::Background => Accuracy::Estimate,
        _ => accuracy,
    };
    let trim = Remedy { action, bytes: analysis.ledger.free_releasable, accuracy };
    // glibc's own pricer knows how far to trust its trim, and is silent on a healthy heap.
    let is_priced = matches!(trim.action, Action::Glibc(_)) && !analysis.is_healthy();
    if is_priced { vec![unlock] } else { vec![trim, unlock] }
}

impl Analysis<'_> {
    /// The way to have this process return its releasable pages.
    pub fn trim_action(&self) -> Action {
        let metadata = self.dump.metadata();
        let has_ended = matches!(metadata.method.as_deref(), Some("exit" | "core"));
        match metadata.glibc {
            Some(_) => Action::Glibc(GlibcAction::MallocTrim),
            None if has_ended || metadata.process.trim_refused.is_some() => Action::Background,
            None => Action::Trim,
        }
    }
}
