//! A comparison as JSON. `docs/report.md` describes every key, and each is a promise.

use dfwmalloc_analysis::{Change, Moment, growth};
use serde_json::{Value, json};

use super::Comparison;
use crate::report::{class_json, ledger_json};

pub fn json(comparison: &Comparison<'_>) -> Value {
    let difference = &comparison.history.difference;
    let classes = difference.classes.iter().map(|(class, change)| with_growth(class_json(*class), change));
    let arenas =
        difference.arenas.iter().map(|(arena, change)| with_growth(json!({ "arena": arena }), change));
    json!({
        "verdict": difference.verdict().name(),
        "findings": Value::from_iter(difference.findings.iter().map(|finding| finding.name())),
        "threshold": difference.threshold,
        "caveats": comparison.caveats(),
        "dumps": Value::from_iter(comparison.names.iter().zip(&comparison.history.moments).map(moment_json)),
        "heap": with_growth(json!({}), &difference.heap),
        "size_classes": Value::from_iter(classes),
        "arenas": Value::from_iter(arenas),
    })
}

fn moment_json((name, moment): (&String, &Moment)) -> Value {
    let Moment { pid, time, ledger, live, .. } = moment;
    json!({ "name": name, "pid": pid, "time": time, "ledger": ledger_json(ledger), "live": live })
}

fn with_growth(mut object: Value, change: &Change) -> Value {
    for ((key, before), (_, after)) in change.before.figures().into_iter().zip(change.after.figures()) {
        object[key] = growth(before, after).into();
    }
    object
}
