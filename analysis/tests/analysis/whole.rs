//! Prices beside shared pages, and judgements on the whole process.

use dfwmalloc_analysis::{Accuracy, Action, Analysis, Class, Difference, Tree, Verdict};
use dfwmalloc_protocol::dump::{Dump, Mask, Metadata, Part, Proportional};

use crate::{MIB, PAGE, block};

/// 8 MiB each of sparse 64 B slots, of sparse 128 B slots and of free pages.
fn dump_with(describe: impl FnOnce(&mut Metadata)) -> Dump {
    let mut metadata = Metadata { rss_anon: Some(24 * MIB), ..Metadata::default() };
    describe(&mut metadata);
    let rows = [(0, 64, 8), (1, 128, 8), (2, 256, 0)];
    let rows = rows.map(|(index, size, every)| {
        block(index * 8 * MIB, 8 * MIB, size, |slot| every > 0 && slot % every == 0)
    });
    Dump::new(metadata, rows.into()).unwrap()
}

fn share(metadata: &mut Metadata, eighths: &[u64]) {
    let pages = || (0..8 * MIB / PAGE).map(|_| true).collect::<Mask>();
    metadata.process.shared = eighths.iter().map(|index| (index * 8 * MIB, pages())).collect();
}

fn prices(dump: &Dump) -> Vec<(Action, u64)> {
    Analysis::new(dump).remedies().iter().map(|remedy| (remedy.action, remedy.bytes / MIB)).collect()
}

#[test]
fn shared_pages_lower_the_price_of_their_own_class_alone() {
    let repack = |size| (Action::Repack(Class::Slots(size)), 7);
    assert_eq!(prices(&dump_with(|_| {})), [(Action::Trim, 8), repack(64), repack(128)]);
    assert_eq!(prices(&dump_with(|it| share(it, &[0]))), [(Action::Trim, 8), repack(128)]);
    assert_eq!(prices(&dump_with(|it| share(it, &[1, 2]))), [repack(64)]);
}

#[test]
fn a_tree_frees_no_page_that_one_sharer_cannot_be_asked_to_trim() {
    let trims = |refusal: Option<&str>| {
        let dumps = [None, refusal].map(|refusal| {
            dump_with(|it| {
                share(it, &[0, 1, 2]);
                it.process.trim_refused = refusal.map(Into::into);
            })
        });
        let tree = Tree::new(&dumps.each_ref().map(Analysis::new), &[None, Some(0)]);
        assert_eq!(tree.balance.ledger.total(), 24 * MIB);
        Vec::from_iter(tree.remedies.iter().filter(|it| it.0.action.is_trim()).map(|it| it.0.bytes))
    };
    assert_eq!((trims(None), trims(Some("it is stopped"))), (vec![8 * MIB], vec![]));
}

#[test]
fn a_trim_of_huge_pages_is_only_a_bound_on_the_library_that_does_not_split_them() {
    let accuracy = |version: &str| {
        let dump = dump_with(|it| {
            it.library = Some(format!("{version} fragtool"));
            it.process.huge.push(0..24 * MIB);
        });
        Analysis::new(&dump).remedies()[0].accuracy
    };
    assert_eq!(["0.1.0", "0.2.0"].map(accuracy), [Accuracy::Bound, Accuracy::Exact]);
}

#[test]
fn overhead_is_a_finding_and_a_verdict() {
    let (before, after) =
        (dump_with(|_| {}), dump_with(|it| (it.overhead, it.rss_anon) = (334 * MIB, Some(358 * MIB))));
    let (before, after) = (Analysis::new(&before), Analysis::new(&after));
    assert_eq!((after.diagnosis().cause.name(), after.diagnosis().healthy), ("overhead", Some(false)));
    assert_eq!(Difference::between(&before, &after).findings, [Verdict::Overhead]);
}

#[test]
fn no_figures_in_a_dump_make_the_parts_disagree_or_overflow() {
    let mut random = fastrand::Rng::with_seed(16);
    let mut size = move || [0, random.u64(..64 * MIB), 1 << 56][random.usize(..3)];
    let dumps = Vec::from_iter((0..40).map(|_| {
        dump_with(|it| {
            (it.rss_anon, it.overhead, it.swap) = (Some(size()).filter(|&it| it > 0), size(), Some(size()));
            it.heap_unread = (size() == 0).then(String::new);
            it.process.parts = Part::all().map(|part| (part, size())).collect();
            (it.process.lazy_free, it.process.lazy_free_in_heap) = (size(), size());
            it.process.proportional = Some(Proportional { anonymous: size(), ..Proportional::default() });
            share(it, &[size() % 3]);
        })
    }));
    for pair in dumps.windows(2) {
        let pair = Vec::from_iter(pair.iter().map(Analysis::new));
        Difference::between(&pair[0], &pair[1]).headline();
        pair[0].diagnosis().finding();
        for balance in [pair[0].balance, Tree::new(&pair, &[None, Some(0)]).balance] {
            assert_eq!(
                balance.known(Part::ANONYMOUS).map(|it| it.1).sum::<u64>(),
                balance.ledger.outside_heap
            );
        }
    }
}
