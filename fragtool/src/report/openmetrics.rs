//! The ledger as OpenMetrics text, which Prometheus and a node exporter's text file collector read.

use std::io::{self, Write};
use std::time::UNIX_EPOCH;

use dfwmalloc_analysis::{Analysis, Moment};

/// A figure that the dump does not have is left out, rather than given as zero.
pub fn write(out: &mut dyn Write, analysis: &Analysis<'_>) -> io::Result<()> {
    let metadata = analysis.dump.metadata();
    // The files of several processes meet in one exporter, which refuses two series with the same labels.
    let labels = [
        metadata.program().map(|name| label("program", name)),
        metadata.pid.map(|pid| label("pid", &pid.to_string())),
    ];
    let mut metrics = Metrics { out, labels: labels.into_iter().flatten().collect() };

    let mut parts = Vec::from(analysis.ledger.parts());
    parts.retain(|&(part, _)| part != "outside_heap" || analysis.balance.knows_outside_heap);
    let parts = parts.into_iter().map(|(part, bytes)| (Some(label("part", part)), bytes));
    metrics.family("ledger", "bytes", "Resident anonymous memory, by where it went.", parts)?;
    metrics.single(
        "live",
        "bytes",
        "All that the program holds, resident or not.",
        Some(analysis.heap.live),
    )?;
    metrics.single(
        "rss_anon",
        "bytes",
        "The kernel's count of resident anonymous memory.",
        metadata.rss_anon,
    )?;
    metrics.single("swap", "bytes", "Anonymous memory in swap.", metadata.swap)?;
    let taken = Moment::of(analysis).instant().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
    metrics.single(
        "dump_timestamp",
        "seconds",
        "When these figures were taken.",
        taken.map(|it| it.as_secs()),
    )?;
    writeln!(metrics.out, "# EOF")
}

fn label(name: &str, value: &str) -> String {
    format!("{name}=\"{}\"", value.replace('\\', r"\\").replace('"', r#"\""#).replace('\n', r"\n"))
}

struct Metrics<'a> {
    out: &'a mut dyn Write,
    /// On every series.
    labels: Vec<String>,
}

impl Metrics<'_> {
    fn single(&mut self, name: &str, unit: &str, help: &str, value: Option<u64>) -> io::Result<()> {
        value.map_or(Ok(()), |value| self.family(name, unit, help, [(None, value)]))
    }

    /// A gauge, with a label of its own for each value.
    fn family(
        &mut self,
        name: &str,
        unit: &str,
        help: &str,
        values: impl IntoIterator<Item = (Option<String>, u64)>,
    ) -> io::Result<()> {
        let name = format!("dfwmalloc_{name}_{unit}");
        writeln!(self.out, "# HELP {name} {help}\n# TYPE {name} gauge\n# UNIT {name} {unit}")?;
        for (own, value) in values {
            match Vec::from_iter(self.labels.iter().cloned().chain(own)).join(",").as_str() {
                "" => writeln!(self.out, "{name} {value}")?,
                labels => writeln!(self.out, "{name}{{{labels}}} {value}")?,
            }
        }
        Ok(())
    }
}
