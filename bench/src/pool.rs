//! Adds new runs to those that are saved, provided that both measured the same thing.

use crate::plan::Plan;
use crate::results::Results;
use crate::{machine, output, paths};
use anyhow::{Context, Result, ensure};
use std::collections::BTreeMap;
use std::fs;
use std::hash::{DefaultHasher, Hasher};
use std::path::Path;

/// What the figures depend on, such as each contender's library, by name.
pub struct Setup(BTreeMap<String, String>);

impl Setup {
    pub fn of(plan: &Plan) -> Result<Self> {
        let mut parts = BTreeMap::from([
            ("the machine".into(), machine::description()),
            ("the scale".into(), plan.options.scale.to_string()),
            ("the workloads' program".into(), digest(&paths::bench_build("workloads"))?),
        ]);
        for contender in &plan.contenders {
            let library = format!("{} {:?}", digest(&contender.locate()?)?, contender.variables);
            parts.insert(format!("contender {}", contender.name), library);
        }
        for workload in &plan.workloads {
            parts.insert(format!("workload {}", workload.name), workload.command_line(plan.options.scale));
        }
        Ok(Self(parts))
    }

    pub fn save(&self, folder: &Path, section: &str) -> Result<()> {
        let lines: String = self.0.iter().map(|(name, value)| format!("{name}\t{value}\n")).collect();
        output::write(&folder.join(format!("{section}.setup")), lines.as_bytes())
    }

    /// Puts the section's saved runs, if it has any, into `results`.
    pub fn pool(&mut self, folder: &Path, plan: &Plan, results: &mut Results) -> Result<()> {
        let [runs, setup] = ["csv", "setup"].map(|ending| folder.join(format!("{}.{ending}", plan.section)));
        if !runs.exists() {
            return Ok(());
        }
        let unreadable =
            |path: &Path| format!("cannot read {}; leave out --pool to start afresh", path.display());
        let saved = fs::read_to_string(&setup).with_context(|| unreadable(&setup))?;
        for (name, value) in saved.lines().filter_map(|line| line.split_once('\t')) {
            ensure!(
                self.0.entry(name.into()).or_insert_with(|| value.into()) == value,
                "{name} has changed since the runs in {}; leave out --pool to start afresh",
                runs.display()
            );
        }
        fs::read(&runs)
            .map_err(Into::into)
            .and_then(|csv| results.load(&csv))
            .with_context(|| unreadable(&runs))
    }
}

fn digest(file: &Path) -> Result<String> {
    let mut hasher = DefaultHasher::new();
    hasher.write(&fs::read(file).with_context(|| format!("cannot read {}", file.display()))?);
    Ok(format!("{:016x}", hasher.finish()))
}
