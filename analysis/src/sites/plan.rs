//! Chooses the sites that are worth moving, and the fewest frames by which the allocator can know them.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashSet};

use dfwmalloc_protocol::plan::{MAX_FRAMES, MAX_POOLS, MAX_SITES};

use super::frames::{frames_at, is_ours, module_at};
use super::functions::{self, Group};
use super::holes::Move;
use super::survey::{CallStack, Survey};
use crate::Analysis;

/// Every allocation in a listed size class is slower, so a class must have this share of its pool's saving.
const LEAST_CLASS_SHARE: u64 = 50;
/// For the same reason, a pool must save this share of the pages in use, and a call stack must pin this share of
/// what its pool saves.
const LEAST_POOL_SHARE: u64 = 50;
const LEAST_CALL_STACK_SHARE: u64 = 1000;
/// Where the records may have lost the call stacks that a site must be told from, it gets up to so many more frames.
const SPARE_FRAMES: usize = 3;

/// The sites to allocate apart on the next run.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Plan {
    /// The largest saving first.
    pub pools: Vec<Pool>,
    /// Whether the dump says who held the free slots. If not, no site can be chosen.
    pub knows_holes: bool,
    /// Why sites that are worth moving were left out.
    pub omissions: BTreeSet<String>,
}

/// Call stacks whose blocks share control blocks with no others.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pool {
    /// The function that allocates, then the callers that most of its blocks come through.
    pub frames: Vec<String>,
    /// The site whose dead blocks it lies among.
    pub among: Option<u64>,
    /// What it saves, if the other pools move too.
    pub saving: u64,
    /// How to know its allocations.
    pub sites: Vec<PlannedSite>,
}

/// The allocations of some sizes whose call stacks begin alike.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PlannedSite {
    /// The size classes.
    pub slot_sizes: BTreeSet<u64>,
    /// The innermost return addresses. Each lies in a module that has a build id.
    pub addresses: Vec<u64>,
}

impl Plan {
    /// What all pools together save.
    pub fn saving(&self) -> u64 {
        self.pools.iter().map(|pool| pool.saving).sum()
    }
}

impl Analysis<'_> {
    /// Makes a plan, if the dump was taken with sampling on.
    pub fn plan(&self) -> Option<Plan> {
        let survey = Survey::new(self)?;
        let mut plan = Plan { knows_holes: survey.holes.are_known(), ..Plan::default() };
        let mut groups = functions::groups(&survey);
        let least = functions::least_saving(&survey)
            .max((self.ledger.used + self.ledger.free_pinned) / LEAST_POOL_SHARE);
        groups.retain(|group| plan.knows_holes && group.curable >= least);
        groups.sort_by_key(|group| Reverse(group.curable));
        if groups.len() > MAX_POOLS {
            plan.omissions.insert(format!("a plan has room for {MAX_POOLS} pools"));
            groups.truncate(MAX_POOLS);
        }
        let mut room = MAX_SITES;
        let mut choose = |group| Choice::new(&survey, group, &mut room, &mut plan.omissions);
        let mut choices: Vec<_> = groups.iter().map(&mut choose).collect();
        // A pool whose pages stay pinned by others is dropped, and then pins the pages of the rest.
        loop {
            let savings = savings(&survey, &choices);
            let Some((worst, _)) =
                savings.iter().enumerate().filter(|it| *it.1 < least).min_by_key(|it| it.1)
            else {
                plan.pools =
                    choices.into_iter().zip(savings).map(|(it, saving)| it.pool(&survey, saving)).collect();
                plan.pools.sort_by_key(|pool| Reverse(pool.saving));
                return Some(plan);
            };
            choices.remove(worst);
        }
    }
}

/// A group, and the part of it that a plan can name.
struct Choice<'s, 'a> {
    group: &'s Group<'s, 'a>,
    sites: Vec<PlannedSite>,
    /// The call stacks and slot sizes that `sites` covers.
    covered: HashSet<(u64, u64)>,
}

impl<'s, 'a> Choice<'s, 'a> {
    fn new(
        survey: &Survey<'a>,
        group: &'s Group<'s, 'a>,
        room: &mut usize,
        omissions: &mut BTreeSet<String>,
    ) -> Self {
        let sizes = worthwhile_sizes(survey, group);
        let others = other_call_stacks(survey, group, &sizes);
        let is_unsure =
            Move::new(survey, &group.call_stacks, &survey.samples_of(&group.call_stacks)).are_holes_reused();
        let spare = if is_unsure { SPARE_FRAMES } else { 0 };
        let mut call_stacks = group.call_stacks.clone();
        call_stacks.sort_by_key(|call_stack| Reverse(call_stack.samples.len()));
        let mut choice = Self { group, sites: Vec::new(), covered: HashSet::new() };
        for call_stack in call_stacks {
            let own_sizes =
                BTreeSet::from_iter(survey.live_sizes(call_stack).filter(|size| sizes.contains(size)));
            let pinned = survey.pinned(&survey.samples_of(&[call_stack])).bytes;
            if own_sizes.is_empty() || pinned * LEAST_CALL_STACK_SHARE < group.curable {
                continue;
            }
            let addresses = match telling_addresses(survey, call_stack, &others, spare) {
                Ok(addresses) => addresses,
                Err(reason) => {
                    omissions.insert(reason);
                    continue;
                }
            };
            if !choice.sites.iter().any(|site| site.addresses == addresses) {
                let Some(left) = room.checked_sub(1) else {
                    omissions.insert(format!("a plan has room for {MAX_SITES} call stacks"));
                    continue;
                };
                *room = left;
                // The sample may have missed sizes that this call stack shares with the rest of the group.
                choice.sites.push(PlannedSite { slot_sizes: sizes.clone(), addresses: addresses.into() });
            }
            choice.covered.extend(own_sizes.into_iter().map(|size| (call_stack.id, size)));
        }
        choice
    }

    fn pool(self, survey: &Survey<'a>, saving: u64) -> Pool {
        let samples = survey.samples_of(&self.group.call_stacks);
        let among = Move::new(survey, &self.group.call_stacks, &samples).main_maker();
        Pool {
            frames: self.group.frames(|call_stack| call_stack.samples.len() as u64),
            among,
            saving,
            sites: self.sites,
        }
    }
}

/// What each choice saves when all of them move.
fn savings(survey: &Survey<'_>, choices: &[Choice<'_, '_>]) -> Vec<u64> {
    let moved: HashSet<_> = choices.iter().flat_map(|choice| &choice.covered).collect();
    let stays = |site, row: usize| !moved.contains(&(site, survey.slot_size(row)));
    let pinned: HashSet<u64> =
        survey.located.iter().filter(|it| stays(it.sample.site, it.row)).map(|it| it.page).collect();
    let saving = |choice: &Choice<'_, '_>| {
        let samples = survey.samples_of(&choice.group.call_stacks);
        Move::new(survey, &choice.group.call_stacks, &samples)
            .saving(|found| !pinned.contains(&found.page))
            .bytes
    };
    choices.iter().map(saving).collect()
}

fn worthwhile_sizes(survey: &Survey<'_>, group: &Group<'_, '_>) -> BTreeSet<u64> {
    let samples = survey.samples_of(&group.call_stacks);
    let moving = Move::new(survey, &group.call_stacks, &samples);
    let pinning = samples.iter().filter(|found| found.weight.pinned > 0.0);
    let mut sizes: BTreeSet<_> = pinning.map(|found| survey.slot_size(found.row)).collect();
    sizes.retain(|&size| {
        moving.saving(|it| survey.slot_size(it.row) == size).bytes * LEAST_CLASS_SHARE >= group.curable
    });
    sizes
}

/// The return addresses of the call stacks outside a group that use any of the sizes, in order.
fn other_call_stacks<'a>(
    survey: &Survey<'a>,
    group: &Group<'_, '_>,
    sizes: &BTreeSet<u64>,
) -> Vec<&'a [u64]> {
    let members = HashSet::<u64>::from_iter(group.call_stacks.iter().map(|it| it.id));
    let competes = |call_stack: &&CallStack<'_>| {
        let dead = survey.holes.rows_of(call_stack.id).map(|row| survey.slot_size(row));
        !members.contains(&call_stack.id)
            && survey.live_sizes(call_stack).chain(dead).any(|size| sizes.contains(&size))
    };
    let addresses = &survey.analysis.dump.metadata().sites;
    let mut others: Vec<_> = survey
        .call_stacks
        .iter()
        .filter(competes)
        .filter_map(|it| Some(&addresses.get(&it.id)?[..]))
        .collect();
    others.sort_unstable();
    others
}

/// The shortest start of a call stack that no other has. It reaches past the wrappers in any case, since those
/// have callers that the sample missed. Up to `spare` more frames of the same file follow.
fn telling_addresses<'a>(
    survey: &Survey<'a>,
    call_stack: &CallStack<'_>,
    others: &[&[u64]],
    spare: usize,
) -> Result<&'a [u64], String> {
    let metadata = survey.analysis.dump.metadata();
    let all = metadata.sites.get(&call_stack.id).map_or(&[][..], Vec::as_slice);
    if all.iter().any(|&address| frames_at(address, metadata).any(|frame| is_ours(&frame))) {
        return Err("a plan needs the shared library, and this program has the allocator linked in".into());
    }
    let mut frames = 0;
    let wrappers = all.iter().take_while(|&&address| {
        frames += frames_at(address, metadata).count();
        frames <= call_stack.wrappers
    });
    let nearest = others.partition_point(|other| *other < all);
    let shared = |other: &&[u64]| other.iter().zip(all).take_while(|(a, b)| a == b).count();
    let neighbours = others[nearest.saturating_sub(1)..].iter().take(2);
    let length = neighbours.map(shared).fold(wrappers.count(), usize::max) + 1;
    let telling = all.get(..length).filter(|_| length <= MAX_FRAMES);
    let telling =
        telling.ok_or("some call stacks are too short to tell apart: raise DFWMALLOC_SITES_DEPTH")?;
    for &address in telling {
        match module_at(address, metadata) {
            None => return Err("some call stacks pass through code that is in no file".into()),
            Some(module)
                if module.build_id.len() < 2 || !module.build_id.bytes().all(|it| it.is_ascii_hexdigit()) =>
            {
                return Err(format!("{} has no build id: link it with -Wl,--build-id", module.path));
            }
            Some(_) => {}
        }
    }
    let file = |address: u64| module_at(address, metadata).map(|module| &module.build_id);
    let more =
        all[length..].iter().take(spare).take_while(|&&address| file(address) == file(all[length - 1]));
    Ok(&all[..(length + more.count()).min(MAX_FRAMES)])
}
