//! The size of each library once stripped.

use super::{Section, USUAL};
use crate::contender::Contender;
use crate::markdown::{self, Table, Targets};
use crate::plan::Plan;
use crate::process::{self, Figures};
use crate::results::Results;
use anyhow::Result;

pub const SECTION: Section = Section {
    name: "size",
    title: "Library size",
    contenders: &[
        "jemalloc",
        "mimalloc2",
        "mimalloc3",
        "tcmalloc",
        "snmalloc",
        "dfwmalloc",
        "fragtool=armed",
        "crypto",
        "debug",
        "compact",
        "enterprise",
    ],
    repeats: 1,
    measure: Some(measure),
    tables,
    ..USUAL
};

const WORKLOAD: &str = "strip";
const METRIC: &str = "stripped_kb";

fn measure(plan: &Plan, results: &mut Results) {
    for contender in &plan.contenders {
        results.record(WORKLOAD, &contender.name, 0, stripped_size(contender, plan.options.timeout));
    }
}

fn stripped_size(contender: &Contender, timeout: u32) -> Result<Figures> {
    let scratch = tempfile::tempdir()?;
    let (library, copy) = (contender.locate()?, scratch.path().join("stripped.so"));
    process::run(
        &["strip".into(), library.display().to_string(), "-o".into(), copy.display().to_string()],
        timeout,
    )?;
    Ok([(METRIC.into(), copy.metadata()?.len() as f64 / 1000.0)].into())
}

fn tables(_: &Plan, results: &Results) -> String {
    let (mut table, mut targets) = (Table::new("Library", ["kB"]), Targets::new());
    for Contender { name, .. } in &results.contenders {
        let size = results.median(WORKLOAD, name, METRIC);
        table.row(name, [markdown::number(size, 0)]);
        if name == "dfwmalloc" {
            targets.add("dfwmalloc, kB", size, 171.0, 1);
        }
    }
    table.captioned("Size after `strip`") + &targets.markdown()
}
