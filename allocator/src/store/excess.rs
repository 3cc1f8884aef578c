//! Giving back at once what exceeds the [`allowance`].

use super::allowance::{self, Change};
use super::arena::{Arena, registry};
use super::huge;
use crate::os::settings;

/// Follows a heap's report. `active` is the arena that made it, whose free pages are the likeliest to be used next.
/// It waits for no lock, so the caller may hold any.
#[inline(never)]
pub fn give_back(change: Change, active: Option<&'static Arena>) {
    let applies = match change {
        Change::Harmless => false,
        Change::MoreSpare => !settings::has_long_delay(),
        Change::MoreResident => true,
    };
    if !applies || settings::purge_delay().is_none() {
        return;
    }
    let Some(mut excess) = allowance::excess(change) else { return };
    excess.bytes = excess.bytes.saturating_sub(huge::give_back_early(excess.bytes));
    let others = registry::all().filter(|&arena| !active.is_some_and(|active| core::ptr::eq(arena, active)));
    for arena in others.chain(active) {
        if excess.bytes == 0 {
            break;
        }
        excess.bytes = excess.bytes.saturating_sub(arena.give_back_early(excess));
    }
}
