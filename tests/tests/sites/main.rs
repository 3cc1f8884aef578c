//! Call sites: their ranking, their stacks and names, and every way of getting them into a dump.

mod capture;
mod holes;
mod leaks;
mod lifetime;
mod names;
mod plan;
mod profile;
mod ranking;
mod stacks;
