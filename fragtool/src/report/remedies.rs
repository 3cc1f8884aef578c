//! What to do, and what each remedy would return.

use std::io::{self, Write};

use dfwmalloc_analysis::{Action, Analysis, Remedy};
use dfwmalloc_cli::display::{Bytes, Count};
use serde::Serialize;

use super::Report;

/// How many remedies fit the screen.
const LINES: usize = 3;

pub fn write(out: &mut dyn Write, &Report { analysis, top, pid, .. }: &Report<'_>) -> io::Result<()> {
    let shown = top.unwrap_or(0).max(LINES);
    let (remedies, ledger) = (analysis.remedies(), &analysis.ledger);
    let pid = pid.map_or("PID".into(), |pid| pid.to_string());
    if !remedies.is_empty() {
        writeln!(out, "\nWhat to do")?;
    } else if !analysis.is_healthy() {
        writeln!(out, "\nThe waste is spread thin: no one remedy would return enough to matter.")?;
    }
    let mut omitted = Vec::new();
    for (rank, remedy) in remedies.iter().enumerate() {
        // Only the repacks are alike enough to be summed, and a trim is the easiest remedy of all.
        if rank >= shown && matches!(remedy.action, Action::Repack(_)) {
            omitted.push(remedy);
        } else {
            write_remedy(out, remedy, &advice(remedy, &remedies, analysis, &pid))?;
        }
    }
    match omitted[..] {
        [] => {}
        [only] => write_remedy(out, only, &advice(only, &remedies, analysis, &pid))?,
        [first, ..] => {
            let sum = Remedy { bytes: omitted.iter().map(|remedy| remedy.bytes).sum(), ..first.clone() };
            write_remedy(out, &sum, &format!("Repack {} more classes: --top lists them", omitted.len()))?;
        }
    }
    let needs_repacking =
        remedies.iter().any(|remedy| matches!(remedy.action, Action::Repack(_) | Action::RepackRest));
    if needs_repacking && analysis.dump.metadata().sampling.is_none() {
        writeln!(out, "To learn which code pins these pages, run the program with DFWMALLOC_SITES=1.")?;
    }
    if analysis.is_complete() && ledger.outside_heap > (ledger.total() / 4).max(16 << 20) {
        let outside = Bytes(ledger.outside_heap);
        writeln!(out, "\n{outside} did not come from malloc: /proc/{pid}/smaps lists the mappings.")?;
    }
    Ok(())
}

fn write_remedy(out: &mut dyn Write, remedy: &Remedy, advice: &str) -> io::Result<()> {
    let advice = advice.replace('\n', &format!("\n{:21}", ""));
    writeln!(out, "{:>9}  {:<8}  {advice}", Bytes(remedy.bytes), remedy.accuracy.name())
}

fn advice(remedy: &Remedy, all: &[Remedy], analysis: &Analysis<'_>, pid: &str) -> String {
    match remedy.action {
        Action::Trim => format!("Trim now: dfwmalloc-fragtool trim {pid}"),
        Action::Repack(class) => format!("Repack {class}: copy all survivors, then free the originals"),
        Action::RepackRest if all.iter().any(|other| matches!(other.action, Action::Repack(_))) => {
            "Repack all the other classes".into()
        }
        Action::RepackRest => "Repack all classes: copy all data, then free the originals".into(),
        Action::PythonOnMalloc | Action::RepackPython => super::types::advice(remedy, analysis),
        Action::Glibc(action) => super::glibc::advice(action, analysis, pid),
        Action::MergeArenas => {
            format!("Merge {} arenas: allocate from fewer threads", Count(analysis.arenas.len() as u64))
        }
    }
}

#[derive(Serialize)]
pub struct Json {
    action: &'static str,
    slot_size: Option<u64>,
    bytes: u64,
    accuracy: &'static str,
}

pub fn json(report: &Report<'_>) -> Vec<Json> {
    Vec::from_iter(report.analysis.remedies().iter().map(|remedy| Json {
        action: remedy.action.name(),
        slot_size: remedy.action.slot_size(),
        bytes: remedy.bytes,
        accuracy: remedy.accuracy.name(),
    }))
}
