//! The two ways to shrink Python's own heap, which no trim reaches. They are alternatives, so their prices overlap.

use dfwmalloc_protocol::dump::Python;

use super::{Accuracy, Action, Remedy};
use crate::{Analysis, RowView, total_holding};

/// Pools have four pages at most, but a dump may claim anything.
const MOST_PAGES_IN_POOL: usize = 16;

pub(super) fn remedies(analysis: &Analysis<'_>) -> Vec<Remedy> {
    if analysis.is_healthy() {
        return Vec::new();
    }
    let pools = || analysis.rows.iter().filter(|view| view.row.is_python());
    let page_size = analysis.dump.metadata().page_size;
    let on_malloc = pools().map(|view| on_pages_with_no_object(view, page_size)).sum();
    let holes: u64 = pools().map(|view| view.usage.free_pinned + headers_to_spare(view)).sum();
    let repacked = holes + on_free_lists(analysis).min(pools().map(|view| view.usage.used).sum());
    vec![
        Remedy { action: Action::PythonOnMalloc, bytes: on_malloc, accuracy: Accuracy::Estimate },
        Remedy {
            action: Action::RepackPython,
            bytes: repacked,
            accuracy: analysis.accuracy(Accuracy::Bound),
        },
    ]
}

/// DFWMalloc would place the objects much as Python did, and would return each page that has none.
fn on_pages_with_no_object(view: &RowView<'_>, page_size: u64) -> u64 {
    if view.row.used == 0 || view.row.used == view.row.total {
        return view.usage.free_pinned;
    }
    let pages = view.row.pages(page_size).take(MOST_PAGES_IN_POOL);
    let pages = pages.map(|page| view.usage_in(page * page_size..(page + 1) * page_size));
    pages.filter(|usage| usage.live == 0).map(|usage| usage.resident()).sum()
}

/// Dead objects count as used, and go with the first collection.
fn on_free_lists(analysis: &Analysis<'_>) -> u64 {
    let types = analysis.dump.metadata().naming.iter().flat_map(|naming| naming.types.values());
    total_holding(types.filter(|it| it.name.ends_with(Python::ON_FREE_LIST)).map(|it| &it.holding)).live
}

/// A pool that is a tenth full needs a tenth of a header once its objects are packed.
fn headers_to_spare(view: &RowView<'_>) -> u64 {
    view.usage.management * (view.row.total - view.row.used) / view.row.total.max(1)
}
