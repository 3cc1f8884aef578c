//! A comparison as JSON. `docs/report.md` describes every key, and each is a promise.

use std::collections::BTreeMap;

use dfwmalloc_analysis::{Ledger, Verdict};
use serde::Serialize;

use super::changes::{self, Growth};
use super::{Comparison, sites};
use crate::report::BalanceJson;

#[derive(Serialize)]
pub struct Json<'a> {
    verdict: &'static str,
    findings: Vec<&'static str>,
    part: Option<&'static str>,
    threshold: u64,
    caveats: Vec<String>,
    dumps: Vec<DumpJson<'a>>,
    heap: Growth,
    outside: BTreeMap<&'static str, i64>,
    copied: u64,
    size_classes: Vec<changes::ClassJson>,
    arenas: Vec<changes::ArenaJson>,
    #[serde(flatten)]
    sites: sites::Json<'a>,
    #[serde(flatten)]
    types: super::types::Json,
}

#[derive(Serialize)]
struct DumpJson<'a> {
    name: &'a str,
    pid: Option<u64>,
    time: Option<&'a str>,
    ledger: Ledger,
    live: u64,
    shared: u64,
    #[serde(flatten)]
    balance: BalanceJson<'a>,
}

impl<'a> Json<'a> {
    pub fn new(comparison: &'a Comparison<'a>) -> Self {
        let difference = &comparison.history.difference;
        let dumps = comparison.names.iter().zip(&comparison.history.moments);
        Self {
            verdict: difference.verdict().name(),
            findings: difference.findings.iter().map(|finding| finding.name()).collect(),
            part: difference.part().map(|part| part.name()),
            outside: difference.elsewhere.iter().map(|(place, bytes)| (place.name(), *bytes)).collect(),
            copied: difference.rise(Verdict::CopyOnWrite),
            threshold: difference.threshold,
            caveats: comparison.caveats(),
            dumps: Vec::from_iter(dumps.map(|(name, moment)| DumpJson {
                name,
                pid: moment.pid,
                time: moment.time.as_deref(),
                ledger: moment.balance.ledger,
                live: moment.live,
                shared: moment.shared,
                balance: BalanceJson::new(&moment.balance, moment.cgroup.as_ref()),
            })),
            heap: Growth::from(&difference.heap),
            size_classes: changes::classes_json(comparison),
            arenas: changes::arenas_json(comparison),
            sites: sites::json(comparison),
            types: super::types::json(comparison),
        }
    }
}
