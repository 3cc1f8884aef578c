//! The sections of the benchmark: what each runs, and how it shows its results.

mod cliffs;
mod cold;
mod inline;
mod inspection;
mod instructions;
mod latency;
mod memory;
mod returning;
mod scaling;
mod servers;
mod size;
mod speed;
mod variants;

use crate::plan::{Plan, Start};
use crate::results::Results;
use crate::workload::Workload;

pub struct Section {
    pub name: &'static str,
    pub title: &'static str,
    pub contenders: &'static [&'static str],
    pub workloads: fn() -> Vec<Workload>,
    pub repeats: u32,
    pub start: Start,
    /// In place of the interleaved runs.
    pub measure: Option<fn(&Plan, &mut Results)>,
    /// Returns Markdown.
    pub tables: fn(&Plan, &Results) -> String,
    /// Returns SVG.
    pub chart: Option<fn(&Plan, &Results) -> String>,
}

pub const SECTIONS: [&Section; 14] = [
    &speed::SECTION,
    &cold::SECTION,
    &memory::SECTION,
    &returning::SECTION,
    &servers::SECTION,
    &cliffs::SECTION,
    &latency::SECTION,
    &scaling::SECTION,
    &instructions::SECTION,
    &variants::FEATURES,
    &variants::GEOMETRIES,
    &inline::SECTION,
    &size::SECTION,
    &inspection::SECTION,
];

/// What most sections are like.
const USUAL: Section = Section {
    name: "",
    title: "",
    contenders: &["peers", "dfwmalloc"],
    workloads: Vec::new,
    repeats: 3,
    start: Start::AtOnce,
    measure: None,
    tables: |_, _| String::new(),
    chart: None,
};
