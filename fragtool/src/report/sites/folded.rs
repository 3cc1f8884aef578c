//! The call sites as folded call stacks, for flame graph tools.

use std::io::{self, Write};

use dfwmalloc_analysis::Sites;
use dfwmalloc_protocol::dump::Metadata;

/// One line for each call stack, outermost frame first, with the bytes by which it is ranked.
pub fn write(out: &mut dyn Write, sites: &Sites, metadata: &Metadata) -> io::Result<()> {
    for site in sites.ranked.iter().filter(|site| sites.ranking.of(site).bytes > 0) {
        // A semicolon, as in Rust's `[u8; 4]`, would start a new frame.
        let frames: Vec<_> =
            site.frames(metadata).iter().rev().map(|frame| frame.replace(';', ",")).collect();
        let call_stack = if frames.is_empty() { format!("[site {}]", site.id) } else { frames.join(";") };
        writeln!(out, "{call_stack} {}", sites.ranking.of(site).bytes)?;
    }
    if sites.unranked() > 0 {
        writeln!(out, "[unattributed] {}", sites.unranked())?;
    }
    Ok(())
}
