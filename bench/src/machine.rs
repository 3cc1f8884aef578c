//! Describes the machine, for the line that stands with each section's figures.

use std::fs::read_to_string;

fn field(file: &str, name: &str) -> Option<String> {
    let text = read_to_string(file).ok()?;
    text.lines()
        .find_map(|line| Some(line.strip_prefix(name)?.trim_matches([' ', '\t', ':', '=', '"']).into()))
}

pub fn description() -> String {
    let cores = std::thread::available_parallelism().ok().map(|cores| format!("{cores} cores"));
    let memory_kib =
        field("/proc/meminfo", "MemTotal").and_then(|text| text.trim_end_matches(" kB").parse().ok());
    let kernel = field("/proc/sys/kernel/osrelease", "");
    let huge_pages = field("/sys/kernel/mm/transparent_hugepage/enabled", "");
    let parts = [
        field("/proc/cpuinfo", "model name"),
        cores,
        memory_kib.map(|kib: f64| format!("{:.0} GiB", kib / f64::from(1 << 20))),
        field("/etc/os-release", "PRETTY_NAME"),
        kernel.and_then(|release| Some(format!("Linux {}", release.split('-').next()?))),
        huge_pages
            .and_then(|modes| Some(format!("transparent huge pages `{}`", modes.split(['[', ']']).nth(1)?))),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
}
