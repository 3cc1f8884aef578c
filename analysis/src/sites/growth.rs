//! Which call sites hold more in one dump than in an earlier one.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::Estimate;
use super::frames::{common_frames, split_frame};
use super::survey::{CallStack, Survey};
use super::wrappers::past_wrappers;
use crate::{Analysis, growth};

/// The live bytes of some code in two dumps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Growth {
    /// In the earlier dump.
    pub before: Estimate,
    /// In the later dump.
    pub after: Estimate,
}

impl Growth {
    /// How many more bytes it holds.
    pub fn bytes(&self) -> i64 {
        growth(self.before.bytes, self.after.bytes)
    }

    /// Two standard errors at most: the samples are taken for independent, though they often share pages.
    pub fn margin(&self) -> u64 {
        crate::types::combined(self.before.margin, self.after.margin)
    }

    /// Whether it grew by more than the sample can be wrong.
    pub fn is_certain(&self) -> bool {
        self.bytes() > self.margin() as i64
    }
}

/// A call stack whose live bytes grew.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SiteGrowth {
    /// Innermost first.
    pub frames: Vec<String>,
    /// Its live bytes.
    pub live: Growth,
}

/// A function whose live bytes grew, over all its call stacks.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FunctionGrowth {
    /// The first function that is no allocation wrapper, then the callers that most of the growth came through.
    pub frames: Vec<String>,
    /// Its live bytes.
    pub live: Growth,
    /// Those of its call stacks that grew, as indices into [`SitesGrowth::sites`], in that order.
    pub sites: Vec<usize>,
}

/// The code whose live bytes grew, the most growth first.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SitesGrowth {
    /// By call stack.
    pub sites: Vec<SiteGrowth>,
    /// By function.
    pub functions: Vec<FunctionGrowth>,
}

impl Analysis<'_> {
    /// Compares the call sites with those of a later dump, if both were taken with sampling on. Sites are matched
    /// by their frames, so the dumps may be of two runs of one program.
    pub(crate) fn site_growth(&self, later: &Analysis<'_>) -> Option<SitesGrowth> {
        let surveys = [Survey::new(self)?, Survey::new(later)?];
        let call_stacks = grown(&surveys, |call_stack| &call_stack.frames[..]);
        let mut members = BTreeMap::<_, Vec<usize>>::new();
        for (index, (frames, _)) in call_stacks.iter().enumerate() {
            members.entry(function_of(past_wrappers(frames))).or_default().push(index);
        }
        let function = |(name, live)| {
            let sites = members.remove(&name).unwrap_or_default();
            let weighted =
                |&index: &usize| (past_wrappers(call_stacks[index].0), call_stacks[index].1.bytes() as u64);
            FunctionGrowth { frames: common_frames(sites.iter().map(weighted).collect()), live, sites }
        };
        let functions =
            grown(&surveys, |call_stack| function_of(call_stack.own_frames())).into_iter().map(function);
        let site = |&(frames, live): &(&[Cow<'_, str>], Growth)| SiteGrowth {
            frames: frames.iter().map(|frame| frame.to_string()).collect(),
            live,
        };
        Some(SitesGrowth {
            functions: functions.filter(|function| !function.sites.is_empty()).collect(),
            sites: call_stacks.iter().map(site).collect(),
        })
    }
}

fn function_of<'s>(own_frames: &'s [Cow<'_, str>]) -> Option<&'s str> {
    own_frames.first().map(|frame| split_frame(frame).0)
}

/// The groups of call stacks that grew, the most growth first.
fn grown<'s, K: Ord>(surveys: &'s [Survey<'s>; 2], key: impl Fn(&'s CallStack<'s>) -> K) -> Vec<(K, Growth)> {
    let mut groups = BTreeMap::<K, [Vec<&CallStack<'_>>; 2]>::new();
    for (moment, survey) in surveys.iter().enumerate() {
        survey
            .call_stacks
            .iter()
            .for_each(|call_stack| groups.entry(key(call_stack)).or_default()[moment].push(call_stack));
    }
    let measure = |(key, call_stacks): (K, [Vec<&CallStack<'_>>; 2])| {
        let [before, after] = [0, 1].map(|at| surveys[at].live(&surveys[at].samples_of(&call_stacks[at])));
        (key, Growth { before, after })
    };
    let mut grown: Vec<_> = groups.into_iter().map(measure).filter(|(_, live)| live.bytes() > 0).collect();
    grown.sort_by_key(|(_, live)| Reverse(live.bytes()));
    grown
}
