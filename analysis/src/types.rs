//! The types of the used blocks, ranked by the free bytes that they pin. The tool that took the dump measured them,
//! because only it could look into the blocks.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fmt;

use dfwmalloc_protocol::dump::{Holding, Python, Type, page_runs};
use serde::Serialize;

use crate::sharing::scaled;
use crate::{Analysis, Class, Ledger, Usage, growth};

/// No sum of figures from a dump goes beyond this, so that each difference fits an `i64`.
const LIMIT: u64 = 1 << 56;

/// What tells one type from another, also across dumps and processes.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct TypeName {
    /// Such as `Session` or `std::thread::_State`.
    pub name: String,
    /// The module of a Python class.
    pub module: Option<String>,
    /// `python` or `c++`.
    pub language: String,
}

impl From<&Type> for TypeName {
    fn from(found: &Type) -> Self {
        Self { name: found.name.clone(), module: found.module.clone(), language: found.language.clone() }
    }
}

/// The name, then the module in brackets.
impl fmt::Display for TypeName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.module {
            Some(module) => f.pad(&format!("{} ({module})", self.name)),
            None => f.pad(&self.name),
        }
    }
}

/// The types in one dump or several.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Types {
    /// The most pinned bytes first.
    pub ranked: Vec<(TypeName, Holding)>,
    /// The blocks with no name, by size. The most pinned bytes first.
    pub unnamed: Vec<(u64, Holding)>,
    /// The pages on which a used block starts.
    pub pages: u64,
    /// How many of those were read.
    pub pages_read: u64,
}

/// How one type changed between two dumps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct TypeChange {
    /// In the free bytes that its blocks pin.
    #[serde(rename = "pinned_bytes")]
    pub pinned: i64,
    /// Two standard errors of that.
    pub pinned_margin: u64,
    /// In their bytes.
    #[serde(rename = "live_bytes")]
    pub live: i64,
    /// Two standard errors of that.
    pub live_margin: u64,
    /// In their number.
    pub count: i64,
}

impl TypeChange {
    /// From one holding to a later one.
    pub fn between(before: &Holding, after: &Holding) -> Self {
        Self {
            count: growth(before.count, after.count),
            live: growth(before.live, after.live),
            live_margin: combined(before.live_margin, after.live_margin),
            pinned: growth(before.pinned, after.pinned),
            pinned_margin: combined(before.pinned_margin, after.pinned_margin),
        }
    }
}

impl Analysis<'_> {
    /// Ranks the types, if the blocks were looked into.
    pub fn types(&self) -> Option<Types> {
        let naming = self.dump.metadata().naming.as_ref()?;
        let named = naming.types.values().filter(|found| !found.name.is_empty());
        Some(Types {
            ranked: ranked(named.map(|found| (found.into(), found.holding))),
            unnamed: ranked(naming.unnamed.iter().map(|(&size, &holding)| (size, holding))),
            pages: naming.pages,
            pages_read: naming.pages_read,
        })
    }

    /// The types as they count in a tree, of whose ledger this process has `share`. What is on its own pages counts in
    /// full, and the rest is divided as the ledger divides it.
    pub fn types_within(&self, share: &Ledger) -> Option<Types> {
        let (mut types, all, shared) = (self.types()?, &self.heap, &self.sharing.shared);
        let others_have = |figure: fn(&Usage) -> u64, ours: u64| {
            (figure(all).saturating_sub(ours).min(figure(shared)), figure(shared))
        };
        let [used, pinned] =
            [others_have(|it| it.used, share.used), others_have(|it| it.free_pinned, share.free_pinned)];
        let named = types.ranked.iter_mut().map(|it| &mut it.1);
        for it in named.chain(types.unnamed.iter_mut().map(|it| &mut it.1)) {
            it.live_margin = margin_of_share(it.live_margin, it.live, it.shared[1], used);
            it.pinned_margin = margin_of_share(it.pinned_margin, it.pinned, it.shared[2], pinned);
            let figures = [(&mut it.count, used), (&mut it.live, used), (&mut it.pinned, pinned)];
            for ((figure, (part, whole)), on_shared_pages) in figures.into_iter().zip(it.shared) {
                // To the nearest, or each process would add an object.
                *figure = figure.saturating_sub(scaled(2 * on_shared_pages, part, whole).div_ceil(2));
            }
        }
        Some(types)
    }

    /// The type to start with, if one stands out.
    pub fn worst_type(&self) -> Option<(TypeName, Holding)> {
        self.worst_by(|found| found.holding.pinned, self.ledger.free_pinned / 10)
    }

    /// The same among the blocks of one size class. A type's blocks may have several sizes, so what it pins is divided
    /// among the classes as the free bytes around its pages are.
    pub fn worst_type_in(&self, class: Class) -> Option<(TypeName, Holding)> {
        let least = self.classes.iter().find(|it| it.class == class)?.usage.free_pinned / 4;
        let page_size = self.dump.metadata().page_size;
        let in_class = |found: &Type| {
            let pages = page_runs(&found.pages, page_size).flat_map(|run| run.step_by(page_size as usize));
            let (mut part, mut whole) = (0, 0);
            for view in pages.filter_map(|page| Some(&self.rows[self.dump.row_at(page)?])) {
                let free = scaled(view.usage.free_pinned, page_size, view.row.size);
                part += if view.class == class { free } else { 0 };
                whole += free;
            }
            scaled(found.holding.pinned, part, whole)
        };
        self.worst_by(|found| if found.holding.pinned > least { in_class(found) } else { 0 }, least)
    }

    /// Of the types that pin more than `least`. A Python object's numbers and strings pin as much as it does, and go
    /// when it goes, so a class comes before them.
    fn worst_by(&self, pinned: impl Fn(&Type) -> u64, least: u64) -> Option<(TypeName, Holding)> {
        let types = self.dump.metadata().naming.as_ref()?.types.values();
        let is_part = |it: &Type| {
            it.language == "python"
                && it.module.is_none()
                && !it.name.contains('.')
                && !it.name.ends_with(Python::ON_FREE_LIST)
        };
        let notable = types.map(|it| (it, pinned(it))).filter(|(_, pinned)| *pinned > least);
        let (worst, _) = notable.max_by_key(|(it, pinned)| pinned / if is_part(it) { 4 } else { 1 })?;
        Some((worst.into(), worst.holding))
    }
}

impl Types {
    /// Whether the figures are scaled up from a sample of the pages.
    pub fn is_sampled(&self) -> bool {
        self.pages_read < self.pages
    }

    /// All the blocks with no name.
    pub fn all_unnamed(&self) -> Holding {
        total_holding(self.unnamed.iter().map(|(_, holding)| holding))
    }

    /// The types that changed by the time of a later dump, the most growth first.
    pub fn growth_to(&self, later: &Self) -> Vec<(TypeName, TypeChange)> {
        let mut both: BTreeMap<&TypeName, [Holding; 2]> = BTreeMap::new();
        for (side, types) in [self, later].into_iter().enumerate() {
            types.ranked.iter().for_each(|(name, holding)| both.entry(name).or_default()[side] = *holding);
        }
        let changed = both.into_iter().filter(|(_, [before, after])| before != after);
        let mut changes: Vec<_> = changed
            .map(|(name, [before, after])| (name.clone(), TypeChange::between(&before, &after)))
            .collect();
        changes.sort_by_key(|(_, it)| {
            Reverse((it.live.max(it.pinned).max(0), it.live.abs().max(it.pinned.abs())))
        });
        changes
    }
}

/// The types of several processes.
impl std::iter::Sum for Types {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        let mut all = Self::default();
        for mut part in parts {
            all.ranked.append(&mut part.ranked);
            all.unnamed.append(&mut part.unnamed);
            all.pages = LIMIT.min(all.pages + part.pages);
            all.pages_read = LIMIT.min(all.pages_read + part.pages_read);
        }
        Self { ranked: ranked(all.ranked.into_iter()), unnamed: ranked(all.unnamed.into_iter()), ..all }
    }
}

/// The sum of some holdings.
pub fn total_holding<'a>(holdings: impl IntoIterator<Item = &'a Holding>) -> Holding {
    holdings.into_iter().fold(Holding::default(), |sum, next| Holding {
        count: LIMIT.min(sum.count + next.count),
        live: LIMIT.min(sum.live + next.live),
        live_margin: combined(sum.live_margin, next.live_margin),
        pinned: LIMIT.min(sum.pinned + next.pinned),
        pinned_margin: combined(sum.pinned_margin, next.pinned_margin),
        shared: [0, 1, 2].map(|index| LIMIT.min(sum.shared[index] + next.shared[index])),
    })
}

/// What is left of a figure's margin when others take `part / whole` of what it has on shared pages. A page is read
/// with a chance in proportion to its bytes, so the variance is taken to be spread as they are.
fn margin_of_share(margin: u64, figure: u64, shared: u64, (part, whole): (u64, u64)) -> u64 {
    let ratio = |part: u64, whole: u64| (part as f64 / whole.max(1) as f64).min(1.0);
    let (shared, kept) = (ratio(shared, figure), 1.0 - ratio(part, whole));
    (margin as f64 * (1.0 - shared + shared * kept * kept).sqrt()).ceil() as u64
}

/// The margin of a sum or a difference of independent estimates.
pub(crate) fn combined(one: u64, other: u64) -> u64 {
    // `hypot` would need glibc 2.35.
    ((one as f64).powi(2) + (other as f64).powi(2)).sqrt().round() as u64
}

/// Adds up the holdings of each key.
fn ranked<K: Ord>(holdings: impl Iterator<Item = (K, Holding)>) -> Vec<(K, Holding)> {
    let mut sums: BTreeMap<K, Holding> = BTreeMap::new();
    for (key, holding) in holdings {
        let sum = sums.entry(key).or_default();
        *sum = total_holding([&*sum, &holding]);
    }
    let mut sums = Vec::from_iter(sums);
    sums.sort_by_key(|(_, holding)| Reverse((holding.pinned, holding.live)));
    sums
}
