//! The scenarios. In each, every slot must end up in exactly one place.

use loom::cell::Cell;
use loom::sync::atomic::Ordering::{Relaxed, Release};
use loom::thread;

use crate::entry::{ADDRESS_MASK, Entry, address_in};
use crate::lock::Lock;
use crate::parcel::{Inbox, Parcel};
use crate::supply::Supply;
use crate::sync;

fn model(scenario: fn()) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(3);
    builder.check(move || {
        sync::start();
        scenario();
    });
}

fn leak<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}

fn parcel() -> &'static Parcel<2> {
    leak(Parcel { length: Default::default(), next: Default::default(), entries: Default::default() })
}

/// What an arena does with entries: takes their slots and clears them.
fn release(entries: &[Entry], into: &mut Vec<usize>) {
    for entry in entries.iter().filter(|entry| entry.load(Relaxed) != 0) {
        into.push(entry.load(Relaxed) & ADDRESS_MASK);
        entry.store(0, Release);
    }
}

fn sorted(parts: impl IntoIterator<Item = Vec<usize>>) -> Vec<usize> {
    let mut all: Vec<usize> = parts.into_iter().flatten().collect();
    all.sort_unstable();
    all
}

#[test]
fn the_lock_excludes_and_wakes_every_sleeper() {
    model(|| {
        let (lock, count) = (leak(Lock::default()), leak(Cell::new(0)));
        let add = move || {
            let _guard = lock.lock();
            count.set(count.get() + 1);
        };
        let others = [thread::spawn(add), thread::spawn(add)];
        add();
        others.into_iter().for_each(|other| other.join().unwrap());
        assert_eq!(count.get(), 3);
    });
}

/// Collects from a supply that holds 16 and 32, while its owner has 48 and 64 in hand and makes the given moves.
fn collect_during(moves: &'static str) {
    let storage: &'static [Entry; 5] = leak(Default::default());
    let [top, limit, base] = leak(<[_; 3]>::default());
    let supply = Supply { top, limit, base };
    supply.place(storage);
    // SAFETY: this thread is the owner, and the supply is placed.
    let push = |address| unsafe { supply.push(address, true) };
    assert!(push(16) && push(32));

    let collector = thread::spawn(move || {
        let mut collected = Vec::new();
        // SAFETY: any storage has room for no entries.
        unsafe { supply.set_capacity(0) };
        let marked = supply.claim();
        if marked > 0 {
            sync::heavy_barrier();
            supply.settle_claim(&storage[1..=marked], |entries| release(entries, &mut collected));
        }
        collected
    });
    let mut held = vec![48, 64];
    for step in moves.chars() {
        if step == '-' {
            // SAFETY: as for `push`.
            held.extend(unsafe { supply.pop() }.map(address_in));
        } else if push(held[0]) {
            held.remove(0);
        }
    }
    let collected = collector.join().unwrap();

    // SAFETY: that is the storage's capacity.
    unsafe { supply.set_capacity(4) };
    supply.drop_cleared();
    // SAFETY: as for `push`.
    let left = std::iter::from_fn(|| unsafe { supply.pop() }).collect();
    assert_eq!(sorted([held, collected, left]), [16, 32, 48, 64]);
}

#[test]
fn a_supply_can_be_collected_while_its_owner_pops() {
    model(|| collect_during("---"));
}

#[test]
fn a_supply_can_be_collected_while_its_owner_pops_and_pushes() {
    model(|| collect_during("-+-"));
    model(|| collect_during("+--"));
    model(|| collect_during("--++"));
}

#[test]
fn posted_parcels_arrive_once_and_can_be_used_again() {
    model(|| {
        let inbox = leak(Inbox::<2>::default());
        let send = move |addresses: &'static [usize]| {
            let parcel = parcel();
            thread::spawn(move || {
                let mut kept = Vec::new();
                for &address in addresses {
                    if parcel.entries().is_empty() {
                        parcel.add(address);
                        inbox.post(parcel);
                    } else {
                        kept.push(address);
                    }
                }
                kept
            })
        };
        let senders = [send(&[16, 32]), send(&[48])];
        let mut arrived = Vec::new();
        inbox.drain(|entries| release(entries, &mut arrived));
        let [first, second] = senders.map(|sender| sender.join().unwrap());
        inbox.drain(|entries| release(entries, &mut arrived));
        assert!(inbox.is_empty());
        assert_eq!(sorted([arrived, first, second]), [16, 32, 48]);
    });
}

#[test]
fn an_outbox_can_be_collected_while_its_owner_adds() {
    model(|| {
        let outbox = parcel();
        let collector = thread::spawn(move || {
            let mut collected = Vec::new();
            release(outbox.entries(), &mut collected);
            collected
        });
        assert_eq!([outbox.try_add(16), outbox.try_add(32), outbox.add(32)], [true, false, true]);
        let (collected, mut sent) = (collector.join().unwrap(), Vec::new());
        release(outbox.entries(), &mut sent);
        assert_eq!(sorted([collected, sent]), [16, 32]);
        assert_eq!(outbox.newest(), 0);
    });
}
