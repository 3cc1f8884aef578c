//! Who made the holes, and so what moving a site would save.
//!
//! A free slot on a sampled page still names the site that held it last: its *maker*. A site that moves leaves
//! behind the holes that other sites made. Its own dead blocks go with it, and make holes at the new place.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};

use super::Estimate;
use super::estimator::Measure;
use super::survey::{CallStack, Located, Survey, UNKNOWN};
use crate::Analysis;

/// How many of a place's makers are kept by name.
const MAIN_MAKERS: usize = 8;
/// Ages come from a coarse clock.
const CLOCK_STEP_MS: u64 = 10;
/// With fewer slots on a page, it says too little of whether they are all of one site.
const FEW_SLOTS: f64 = 4.0;

/// Where the makers of a survivor's holes are looked up. A large slot's neighbours start on other pages, which
/// are not in the sample, so a wider place must stand in.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Place {
    Page { row: usize, page: u64 },
    Row(usize),
    Class { slot_size: u64 },
}

fn places(row: usize, page: u64, slot_size: u64) -> [Place; 3] {
    [Place::Page { row, page }, Place::Row(row), Place::Class { slot_size }]
}

/// Free slots of one page that one site held last.
struct Dead {
    row: usize,
    page: u64,
    count: f64,
    age_ms: u64,
}

struct Makers {
    holes: f64,
    /// When their last holders were allocated, on average.
    age_ms: f64,
    /// The sites that made most of them, with their counts.
    main: Vec<(u64, u64)>,
}

pub struct Holes {
    by_site: HashMap<u64, Vec<Dead>>,
    by_place: HashMap<Place, Makers>,
    are_known: bool,
}

impl Holes {
    pub fn new(analysis: &Analysis<'_>) -> Self {
        let (metadata, mut by_site) = (analysis.dump.metadata(), HashMap::<_, Vec<_>>::new());
        let mut counts = HashMap::<Place, HashMap<u64, u64>>::new();
        let mut summed_ages = HashMap::<Place, f64>::new();
        for hole in metadata.holes.iter().filter(|hole| hole.site != UNKNOWN && hole.count > 0) {
            let Some(row) = analysis.dump.row_at(hole.address) else { continue };
            let (shape, page) = (analysis.rows[row].row, hole.address / metadata.page_size);
            if shape.slot_at(hole.address).is_none_or(|slot| shape.used_mask.get(slot)) {
                continue;
            }
            let count = hole.count.min(metadata.page_size.div_ceil(shape.slot_size));
            for place in places(row, page, shape.slot_size) {
                *counts.entry(place).or_default().entry(hole.site).or_default() += count;
                *summed_ages.entry(place).or_default() += count as f64 * hole.age_ms as f64;
            }
            by_site.entry(hole.site).or_default().push(Dead {
                row,
                page,
                count: count as f64,
                age_ms: hole.age_ms,
            });
        }
        let makers = |(place, counts): (Place, HashMap<u64, u64>)| {
            let (holes, mut main) = (counts.values().sum::<u64>() as f64, Vec::from_iter(counts));
            main.sort_unstable_by_key(|&(site, count)| (Reverse(count), site));
            main.truncate(MAIN_MAKERS);
            (place, Makers { holes, age_ms: summed_ages[&place] / holes, main })
        };
        let by_place = counts.into_iter().map(makers).collect();
        Self { by_site, by_place, are_known: !metadata.holes.is_empty() }
    }

    /// Older libraries do not write the holes.
    pub fn are_known(&self) -> bool {
        self.are_known
    }

    /// The rows in which a site has dead blocks.
    pub fn rows_of(&self, site: u64) -> impl Iterator<Item = usize> {
        self.by_site.get(&site).into_iter().flatten().map(|it| it.row)
    }
}

/// Some call stacks, as they would fare in control blocks of their own.
pub struct Move<'s, 'a> {
    survey: &'s Survey<'a>,
    samples: &'s [Located<'a>],
    /// Their ids, in order.
    sites: Vec<u64>,
    /// The holes that they made themselves.
    own_holes: HashMap<Place, f64>,
    /// By slot size, the bytes of holes that they would make there beyond those that they make now.
    new_holes: HashMap<u64, f64>,
}

/// What some call stacks have on one page, or on several.
#[derive(Clone, Copy, Default)]
struct Presence {
    live: f64,
    /// Only blocks that are of an age with the live ones. Others would fill pages of their own.
    dead: f64,
    /// The bytes pinned by the live ones, in holes of the same call stacks.
    own_pinned: f64,
}

impl<'s, 'a> Move<'s, 'a> {
    /// `samples` are those of the call stacks, and not empty.
    pub fn new(survey: &'s Survey<'a>, call_stacks: &[&CallStack<'_>], samples: &'s [Located<'a>]) -> Self {
        let mut sites: Vec<_> = call_stacks.iter().map(|call_stack| call_stack.id).collect();
        sites.sort_unstable();
        let mut this = Self { survey, samples, sites, own_holes: HashMap::new(), new_holes: HashMap::new() };
        let dead: Vec<&Dead> =
            this.sites.iter().filter_map(|id| survey.holes.by_site.get(id)).flatten().collect();
        for it in &dead {
            for place in places(it.row, it.page, survey.slot_size(it.row)) {
                *this.own_holes.entry(place).or_default() += it.count;
            }
        }
        this.new_holes = this.holes_at_the_new_place(&dead);
        this
    }

    /// The nearest place to a survivor that has holes in the sample.
    fn surroundings(&self, found: &Located<'_>) -> Option<(Place, &'s Makers)> {
        let mut places = places(found.row, found.page, self.survey.slot_size(found.row)).into_iter();
        places.find_map(|place| Some((place, self.survey.holes.by_place.get(&place)?)))
    }

    /// The share of a survivor's holes that these call stacks made, if it is known who made them.
    fn own_share(&self, found: &Located<'_>) -> Option<f64> {
        let (place, makers) = self.surroundings(found)?;
        Some(self.own_holes.get(&place).map_or(0.0, |own| own / makers.holes))
    }

    /// The bytes that a survivor pins in other sites' holes; in any holes if the dump does not tell.
    fn foreign_pinned(&self, found: &Located<'_>) -> f64 {
        let unknown = if self.survey.holes.are_known { 0.0 } else { 1.0 };
        found.weight.pinned * self.own_share(found).map_or(unknown, |own| 1.0 - own)
    }

    /// Blocks that other sites keep apart now would be neighbours, so dead ones that lie on free pages now
    /// would come to lie beside survivors. This takes their deaths for independent, which is the worst case.
    fn holes_at_the_new_place(&self, dead: &[&Dead]) -> HashMap<u64, f64> {
        let mut pages = BTreeMap::<(usize, u64), Presence>::new();
        for found in self.samples {
            let page = pages.entry((found.row, found.page)).or_default();
            page.live += 1.0;
            page.own_pinned += found.weight.pinned * self.own_share(found).unwrap_or(0.0);
        }
        let ages = self.ages();
        for it in dead.iter().filter(|it| ages.contains(&it.age_ms)) {
            pages.entry((it.row, it.page)).or_default().dead += it.count;
        }
        let page_size = self.survey.analysis.dump.metadata().page_size;
        let mut classes = HashMap::<u64, Presence>::new();
        for ((row, page), here) in pages {
            let slots = page_size as f64 / self.survey.slot_size(row) as f64;
            let own = here.live + self.own_holes.get(&Place::Page { row, page }).unwrap_or(&0.0);
            // A page that is all theirs would look the same at the new place.
            if slots < FEW_SLOTS || own < slots.floor() {
                let sum = classes.entry(self.survey.slot_size(row)).or_default();
                sum.live += here.live;
                sum.dead += here.dead;
                sum.own_pinned += here.own_pinned;
            }
        }
        let added = |size, sum: Presence| (expected_holes(sum, size, page_size) - sum.own_pinned).max(0.0);
        classes.into_iter().map(|(size, sum)| (size, added(size, sum))).collect()
    }

    /// The ages of the survivors, widened by what a sample of this size is likely to miss.
    fn ages(&self) -> std::ops::RangeInclusive<u64> {
        let ages = self.samples.iter().map(|found| found.sample.age_ms);
        let (youngest, oldest) = (ages.clone().min().unwrap_or(0), ages.max().unwrap_or(0));
        let gaps = self.samples.len().saturating_sub(1) as u64;
        let missed = (oldest - youngest).checked_div(gaps).map_or(u64::MAX, |gap| gap + CLOCK_STEP_MS);
        youngest.saturating_sub(missed)..=oldest.saturating_add(missed)
    }

    /// What the move saves, counting the survivors whose pages it leaves empty.
    pub fn saving(&self, frees_page: impl Fn(&Located<'a>) -> bool) -> Estimate {
        let left_behind =
            |found: &Located<'a>| if frees_page(found) { self.foreign_pinned(found) } else { 0.0 };
        let mut classes = HashMap::<u64, f64>::new();
        for found in self.samples {
            *classes.entry(self.survey.slot_size(found.row)).or_default() += left_behind(found);
        }
        let net = |found: &Located<'a>| {
            let size = self.survey.slot_size(found.row);
            let lost = self.new_holes.get(&size).map_or(0.0, |new| new / classes[&size].max(1.0));
            left_behind(found) * (1.0 - lost).max(0.0)
        };
        let estimator = &self.survey.estimator;
        Estimate {
            bytes: estimator.estimate(self.samples, Measure::Pinned, net).bytes,
            margin: estimator.estimate(self.samples, Measure::Pinned, left_behind).margin,
        }
    }

    /// The pinned bytes whose makers are known.
    pub fn explained(&self) -> u64 {
        let if_known = |found: &Located<'a>| self.surroundings(found).map_or(0.0, |_| found.weight.pinned);
        self.survey.estimator.estimate(self.samples, Measure::Pinned, if_known).bytes
    }

    /// Whether the holes around most survivors have been used again since those were allocated. The sites that
    /// first made them may then be in no record.
    pub fn are_holes_reused(&self) -> bool {
        let is_reused = |found: &&Located<'_>| {
            let later = found.sample.age_ms.saturating_sub(2 * CLOCK_STEP_MS) as f64;
            self.surroundings(found).is_some_and(|(_, makers)| makers.age_ms < later)
        };
        self.samples.iter().filter(is_reused).count() * 2 > self.samples.len()
    }

    /// The other site that made most of the holes around the survivors.
    pub fn main_maker(&self) -> Option<u64> {
        let mut bytes = BTreeMap::<u64, f64>::new();
        for found in self.samples.iter().filter(|found| found.weight.pinned > 0.0) {
            let Some((_, makers)) = self.surroundings(found) else { continue };
            for &(site, count) in
                makers.main.iter().filter(|(site, _)| self.sites.binary_search(site).is_err())
            {
                *bytes.entry(site).or_default() += found.weight.pinned * count as f64 / makers.holes;
            }
        }
        bytes.into_iter().max_by(|a, b| a.1.total_cmp(&b.1)).map(|(site, _)| site)
    }
}

/// The free bytes that survivors pin when they and the dead blocks lie side by side in random order.
fn expected_holes(Presence { live, dead, .. }: Presence, slot_size: u64, page_size: u64) -> f64 {
    if dead == 0.0 {
        return 0.0;
    }
    let (dying, per_page) = (dead / (live + dead), page_size as f64 / slot_size as f64);
    let neighbours = if page_size.is_multiple_of(slot_size) { per_page - 1.0 } else { per_page };
    // A slot beyond the size of a page shares only a page's worth with its neighbours.
    let pinned_share = (1.0 - dying.powf(neighbours.max(1.0))) * neighbours.min(1.0);
    dead * slot_size as f64 * pinned_share
}
