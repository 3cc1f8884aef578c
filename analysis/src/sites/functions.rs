//! Gathers call stacks by the first function that is no allocation wrapper.
//!
//! Names cannot find every wrapper, and one function can allocate for two purposes. So a group is divided by
//! line, then by caller, wherever that shows one part to lie among the dead blocks of another.

use std::collections::{BTreeMap, HashMap};

use super::frames::{common_frames, split_frame};
use super::holes::Move;
use super::survey::{CallStack, Survey};
use super::{Ranking, Site};

/// Groups are not divided by callers further out than this.
const DEEPEST: usize = 64;
/// A division must show this share of the pinned bytes to be curable, and this many bytes.
const LEAST_SHARE: u64 = 100;
const LEAST_BYTES: u64 = 64 << 10;

/// The call stacks that allocate through one function.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Function {
    /// That function, then the callers that most of its bytes come through.
    pub frames: Vec<String>,
    /// The index in `frames` of the one that tells it from other groups of the same function; else 0.
    pub told_apart_by: usize,
    /// The figures of all its call stacks together.
    pub total: Site,
    /// Its call stacks, as indices into [`Sites::ranked`](super::Sites::ranked), in that order.
    pub sites: Vec<usize>,
}

/// Call stacks that agree up to a level.
pub struct Group<'s, 'a> {
    pub call_stacks: Vec<&'s CallStack<'a>>,
    level: usize,
    /// What moving them saves if their neighbours move too; 0 unless that is most of what they pin.
    pub curable: u64,
}

/// At even levels the function of a frame, and at odd ones the frame with its line.
fn key<'s>(call_stack: &'s CallStack<'_>, level: usize) -> Option<&'s str> {
    let frame = call_stack.own_frames().get(level / 2)?;
    Some(if level.is_multiple_of(2) { split_frame(frame).0 } else { frame })
}

/// Level 0 gives the call stacks of each function.
fn divide<'s, 'a>(
    call_stacks: impl IntoIterator<Item = &'s CallStack<'a>>,
    level: usize,
) -> Vec<Vec<&'s CallStack<'a>>> {
    let mut parts = BTreeMap::<_, Vec<_>>::new();
    for call_stack in call_stacks {
        // Nothing shows that two call stacks without frames belong together.
        let apart = call_stack.frames.is_empty().then_some(call_stack.id);
        parts.entry((key(call_stack, level), apart)).or_default().push(call_stack);
    }
    parts.into_values().collect()
}

/// The least saving that is worth a group, or a place in a plan.
pub fn least_saving(survey: &Survey<'_>) -> u64 {
    (survey.analysis.ledger.free_pinned / LEAST_SHARE).max(LEAST_BYTES)
}

pub fn groups<'s, 'a>(survey: &'s Survey<'a>) -> Vec<Group<'s, 'a>> {
    divide(&survey.call_stacks, 0)
        .into_iter()
        .flat_map(|call_stacks| refine(survey, call_stacks, 0))
        .collect()
}

fn refine<'s, 'a>(
    survey: &'s Survey<'a>,
    call_stacks: Vec<&'s CallStack<'a>>,
    level: usize,
) -> Vec<Group<'s, 'a>> {
    let samples = survey.samples_of(&call_stacks);
    if samples.is_empty() {
        return Vec::new();
    }
    let (pinned, least) = (survey.pinned(&samples).bytes, least_saving(survey));
    let saving = Move::new(survey, &call_stacks, &samples).saving(|_| true).bytes;
    let whole = Group { call_stacks, level, curable: if saving * 2 > pinned { saving } else { 0 } };
    let differ = |&level: &usize| {
        whole.call_stacks.iter().any(|it| key(it, level) != key(whole.call_stacks[0], level))
    };
    let may_gain = survey.holes.are_known() && pinned >= whole.curable + least;
    let Some(deeper) = (level + 1..2 * DEEPEST).filter(|_| may_gain).find(differ) else { return vec![whole] };
    let parts = divide(whole.call_stacks.iter().copied(), deeper).into_iter();
    let parts: Vec<_> = parts.flat_map(|call_stacks| refine(survey, call_stacks, deeper)).collect();
    // A tenth of the group, so that chance finds among its many small parts do not scatter it.
    let gain = parts.iter().map(|part| part.curable).sum::<u64>().saturating_sub(whole.curable);
    if gain >= least.max(pinned / 10) { parts } else { vec![whole] }
}

impl Group<'_, '_> {
    /// The frames that most of its weight comes through.
    pub fn frames(&self, weight: impl Fn(&CallStack<'_>) -> u64) -> Vec<String> {
        let live = self.call_stacks.iter().filter(|call_stack| !call_stack.samples.is_empty());
        common_frames(live.map(|call_stack| (call_stack.own_frames(), weight(call_stack))).collect())
    }
}

/// `ranked` is in the order of `ranking`.
pub fn gather(survey: &Survey<'_>, ranked: &[Site], ranking: Ranking) -> Vec<Function> {
    let ranks: HashMap<u64, usize> = ranked.iter().enumerate().map(|(rank, site)| (site.id, rank)).collect();
    let function = |group: Group<'_, '_>| {
        let mut sites: Vec<_> =
            group.call_stacks.iter().filter_map(|call_stack| ranks.get(&call_stack.id).copied()).collect();
        sites.sort_unstable();
        let first = &ranked[*sites.first()?];
        let total =
            if group.call_stacks.len() == 1 { first.clone() } else { survey.site(&group.call_stacks)? };
        let frames = group.frames(|call_stack| ranking.of(&ranked[ranks[&call_stack.id]]).bytes);
        let told_apart_by = (group.level / 2).min(frames.len().saturating_sub(1));
        Some(Function { frames, told_apart_by, total: Site { id: first.id, ..total }, sites })
    };
    let mut functions: Vec<_> = groups(survey).into_iter().filter_map(function).collect();
    functions.sort_by_key(|function| ranking.key(&function.total));
    functions
}
