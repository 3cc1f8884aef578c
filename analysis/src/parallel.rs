//! The same work for each process of a tree, on several processors.

use std::num::NonZero;
use std::thread;

/// More would take the processors from the program that is being looked at.
const MOST_THREADS: usize = 4;

/// How many threads may work on a tree.
pub fn threads() -> usize {
    thread::available_parallelism().map_or(1, NonZero::get).min(MOST_THREADS)
}

/// The result for each item, in order. Where no thread can be started, the caller does the work.
pub fn map_all<'a, T: Sync, R: Send>(items: &'a [T], work: impl Fn(&'a T) -> R + Sync) -> Vec<R> {
    let run = |part: &'a [T]| Vec::from_iter(part.iter().map(&work));
    let mut parts = items.chunks(items.len().div_ceil(threads()).max(1));
    thread::scope(|scope| {
        let own = parts.next().unwrap_or_default();
        let helpers = Vec::from_iter(
            parts.map(|part| (part, thread::Builder::new().spawn_scoped(scope, move || run(part)))),
        );
        let mut results = run(own);
        for (part, helper) in helpers {
            results.extend(match helper {
                Ok(helper) => helper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
                Err(_) => run(part),
            });
        }
        results
    })
}
