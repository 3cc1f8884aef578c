//! The same work for each process of a tree, on several processors.

use std::num::NonZero;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

/// More would take the processors from the program that is being looked at.
const MOST_THREADS: usize = 4;

/// The result for each item, in order. Where no thread can be started, the caller does the work.
pub fn map_all<'a, T: Sync, R: Send>(items: &'a [T], work: impl Fn(&'a T) -> R + Sync) -> Vec<R> {
    let threads = thread::available_parallelism().map_or(1, NonZero::get).min(MOST_THREADS).min(items.len());
    let taken = AtomicUsize::new(0);
    let next = || {
        // It only hands out numbers, and orders nothing else.
        let index = taken.fetch_add(1, Ordering::Relaxed);
        Some((index, work(items.get(index)?)))
    };
    let run = || Vec::from_iter(std::iter::from_fn(next));
    let mut results = thread::scope(|scope| {
        let helpers =
            Vec::from_iter((1..threads).flat_map(|_| thread::Builder::new().spawn_scoped(scope, run)));
        let mut results = run();
        for helper in helpers {
            results.extend(helper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        }
        results
    });
    results.sort_by_key(|(index, _)| *index);
    results.into_iter().map(|(_, result)| result).collect()
}
