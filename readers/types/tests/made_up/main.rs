//! The readers of Python's pools and of types, on a process that is made up, so that each right figure is known.

mod fuzz;
mod memory;
mod process;

use dfwmalloc_analysis::{Action, Analysis};
use dfwmalloc_protocol::dump::{Dump, Holding, Python};
use dfwmalloc_types::Kin;
use dfwmalloc_walker::PAGE;

use process::{ARENA, ARENAS, POOL, Process, SLOTS, SLOTS_IN_POOL, TABLE, TYPE};

fn ranked(dump: &Dump) -> Vec<(String, Holding)> {
    let types = Analysis::new(dump).types().unwrap();
    types.ranked.into_iter().map(|(name, holding)| (name.to_string(), holding)).collect()
}

fn counts(dump: &Dump) -> Vec<String> {
    ranked(dump).iter().map(|(name, holding)| format!("{} {name}", holding.count)).collect()
}

fn python(dump: &Dump) -> &Python {
    dump.metadata().python.as_ref().unwrap()
}

/// One session in the last slot of each of two pools, a pool full of orders, and a free pool.
fn shop() -> (Process, u64) {
    let mut process = Process::new();
    let (session, order) = (process.class("Session"), process.class("Order"));
    process.pool(|_| Some(order));
    let [sparse, _] = [(); 2].map(|()| process.pool(|slot| (slot == SLOTS_IN_POOL - 1).then_some(session)));
    process.pool(|_| None);
    (process, sparse)
}

#[test]
fn free_bytes_are_shared_among_the_objects_that_keep_them() {
    let dump = shop().0.dump();
    let (analysis, types) = (Analysis::new(&dump), ranked(&dump));
    assert_eq!(counts(&dump), ["2 Session (shop)", "340 Order (shop)"]);
    let holes = 2 * (SLOTS_IN_POOL - 1) * 48;
    assert_eq!((types[0].1.pinned, types[1].1.pinned), (holes + 2 * POOL / 3, POOL / 3));
    assert_eq!((analysis.ledger.free_pinned, analysis.ledger.free_releasable), (holes + POOL, 0));
    assert_eq!(analysis.types().unwrap().all_unnamed().count, 64);
}

#[test]
fn what_lies_on_shared_pages_is_counted_apart() {
    let (mut process, sparse) = shop();
    process.shared = sparse..sparse + POOL;
    let types = ranked(&process.dump());
    assert_eq!(
        (types[0].1.shared, types[1].1.shared),
        ([1, 48, (SLOTS_IN_POOL - 1) * 48 + POOL / 3], [0; 3])
    );
}

#[test]
fn a_large_block_is_shared_page_by_page() {
    for (shared, pages) in [(SLOTS + PAGE..SLOTS + 4 * PAGE, 3), (SLOTS..SLOTS + 2 * PAGE, 2)] {
        let (mut process, _) = shop();
        (process.has_large_block, process.shared) = (true, shared);
        let unnamed = Analysis::new(&process.dump()).types().unwrap().all_unnamed();
        assert_eq!((unnamed.live, unnamed.shared[1]), (4 * PAGE, pages * PAGE));
    }
}

/// Two arenas of pools with a session in the given slot, all shared.
fn worker(slot: u64) -> Process {
    let mut process = Process::new();
    let session = process.class("Session");
    (0..128).for_each(|_| _ = process.pool(|it| (it == slot).then_some(session)));
    process.shared = ARENAS..ARENAS + 2 * ARENA;
    process
}

#[test]
fn a_pool_that_workers_share_is_read_once() {
    let (kin, mut first, mut second) = (Kin::new(2), worker(5), worker(5));
    assert_eq!(first.read_among(Some(&kin), u64::MAX), second.read_among(Some(&kin), u64::MAX));
    assert_eq!(first.memory.bytes_read - second.memory.bytes_read, 2 * ARENA - 64 * 48);
}

#[test]
fn a_pool_that_a_worker_has_changed_is_read_anew() {
    let kin = Kin::new(3);
    worker(5).read_among(Some(&kin), u64::MAX);
    // The first has the same headers, but has written to its pages. The second shares them with somebody else.
    let mut written = worker(6);
    written.shared = ARENAS..ARENAS + PAGE;
    for mut other in [written, worker(SLOTS_IN_POOL - 1)] {
        assert_eq!(other.read_among(Some(&kin), u64::MAX).0, other.dump());
    }
}

#[test]
fn a_class_is_blamed_before_the_built_in_objects_that_it_holds() {
    let mut process = Process::new();
    let (offer, tuple) = (process.class("Offer"), process.builtin("tuple", 24, 1 << 14));
    for kind in [tuple, tuple, offer] {
        process.pool(|slot| (slot == 0).then_some(kind));
    }
    let dump = process.dump();
    assert_eq!(counts(&dump), ["2 tuple", "1 Offer (shop)"]);
    assert_eq!(Analysis::new(&dump).worst_type().unwrap().0.name, "Offer");
}

#[test]
fn a_sample_is_within_its_margins_and_finds_the_survivors() {
    let mut process = Process::new();
    let [session, ticket, order] = ["Session", "Ticket", "Order"].map(|name| process.class(name));
    for number in 0..900 {
        let survivor = if number % 12 == 0 { ticket } else { session };
        process.pool(|slot| if number % 3 == 0 { (slot == 9).then_some(survivor) } else { Some(order) });
    }
    let (whole, sample) = (process.dump(), process.read(400).0);
    let naming = sample.metadata().naming.as_ref().unwrap();
    assert!((300..500).contains(&naming.pages_read), "{}", naming.pages_read);
    assert_eq!(counts(&whole), ["225 Session (shop)", "75 Ticket (shop)", "204000 Order (shop)"]);
    for ((name, truth), (found, estimate)) in ranked(&whole).iter().zip(&ranked(&sample)) {
        assert_eq!((name, truth.pinned_margin), (found, 0));
        assert!(estimate.pinned.abs_diff(truth.pinned) <= estimate.pinned_margin, "{estimate:?} {truth:?}");
        assert!(estimate.pinned_margin <= truth.pinned / 2, "{estimate:?} {truth:?}");
    }
    let survivors: u64 = ranked(&sample).iter().take(2).map(|it| it.1.count).sum();
    assert!(survivors.abs_diff(300) <= 1, "{survivors}");

    let prices: Vec<_> = Analysis::new(&whole).remedies().iter().map(|it| (it.action, it.bytes)).collect();
    assert!(prices.contains(&(Action::PythonOnMalloc, 300 * 3 * PAGE)), "{prices:?}");
    assert!(!prices.iter().any(|(action, _)| *action == Action::Trim));
}

#[test]
fn a_small_sample_still_covers_the_few_pages_that_are_not_shared() {
    let mut process = worker(5);
    let order = process.class("Order");
    process.pool(|_| Some(order));
    assert_eq!(counts(&process.read(1).0), ["128 Session (shop)", "340 Order (shop)"]);
}

#[test]
fn a_pool_that_changes_is_read_again_and_a_damaged_one_left_out() {
    let (mut process, sparse) = shop();
    process.memory.put(sparse, &[2]);
    let dump = process.clone().dump();
    assert_eq!((python(&dump).skipped, counts(&dump)[0].as_str()), (POOL, "1 Session (shop)"));
    process.memory.changes.push((sparse, sparse, 1));
    assert_eq!(process.dump(), shop().0.dump());
}

#[test]
fn a_free_list_that_runs_in_a_circle_is_left_out() {
    let (mut process, sparse) = shop();
    process.memory.put(sparse + 48 * 7, &[sparse + 48 * 9]);
    assert_eq!(python(&process.dump()).skipped, POOL);
}

#[test]
fn an_arena_that_is_returned_meanwhile_is_no_damage() {
    let (mut process, _) = shop();
    let last = (0..62).map(|_| process.pool(|_| None)).last().unwrap();
    process.memory.put(last, &[!0; 6]);
    process.memory.changes.push((last, TABLE + 48, 0));
    let dump = process.dump();
    assert_eq!((python(&dump).skipped, dump.rows().last().unwrap().end()), (0, ARENAS + ARENA));
}

#[test]
fn what_is_in_swap_stays_there_and_is_owned_up_to() {
    let (mut process, sparse) = shop();
    process.memory.swap_out(sparse);
    assert_eq!(python(&process.dump()).skipped, POOL);
    process.memory.swap_out(process.memory.get(TYPE + 43 * 8));
    assert!(python(&process.dump()).unread.as_ref().unwrap().contains("in swap"));
}

#[test]
fn a_dump_that_runs_out_of_time_has_no_types() {
    let (mut process, _) = shop();
    let mut patient = process.clone();
    patient.dump();
    process.memory.most_reads = Some(patient.memory.reads - 3);
    let (dump, is_whole) = process.read(u64::MAX);
    assert!(!is_whole && dump.metadata().naming.is_none());
}

#[test]
fn blocks_that_only_look_like_objects_have_no_name() {
    let (mut process, _) = shop();
    let (decoy, forged) = (process.class("Decoy"), process.class("Forged"));
    let large = process.builtin("large", 200, 0);
    let table = process.virtual_table("4Cart");
    let no_code = process.constant(&[0, process.memory.get(table - 8), SLOTS]) + 16;
    let heads: [&[u64]; 10] = [
        &[table],
        &[1, decoy],
        &[0, 0, 0, decoy],
        &[0, 0, SLOTS, decoy],
        &[77, 5, 1, decoy],
        &[1, large],
        &[table + 8],
        &[table - 16],
        &[no_code],
        &[0, table],
    ];
    (SLOTS..).step_by(64).zip(heads).for_each(|(slot, head)| process.memory.put(slot, head));
    process.memory.put(forged, &[5]);
    process.pool(|_| Some(forged));
    assert_eq!(counts(&process.dump()), ["2 Session (shop)", "340 Order (shop)", "1 Cart"]);
}
