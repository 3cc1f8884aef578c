//! Dumps of a process and of all its descendants, taken together.

use std::fs::File;

use anyhow::Result;
use dfwmalloc_analysis::parallel;
use dfwmalloc_protocol::dump::Dump;
use dfwmalloc_protocol::reader;
use dfwmalloc_types::Kin;

use crate::accounting::relatives::{self, MOST_PROCESSES, Relative};
use crate::capture::{self, Options};
use crate::process::Process;

/// One process of a tree.
pub struct Member {
    pub place: Relative,
    /// Or why there is none.
    pub dump: Result<Dump, String>,
}

/// The process and its descendants, each before its children.
pub fn list(root: &Process) -> Result<Vec<Relative>> {
    let first = Relative { pid: root.id(), parent: root.live_thread()?.status.ppid.unsigned_abs(), depth: 0 };
    let below = relatives::descendants(root);
    anyhow::ensure!(
        below.len() < MOST_PROCESSES,
        "the tree of {root} is beyond the limit of {MOST_PROCESSES} processes. Give the id of one further down"
    );
    Ok([first].into_iter().chain(below).collect())
}

/// Dumps each, and shows its text to `keep`. A process that cannot be read is listed all the same, and so is one that
/// was started meanwhile.
pub fn capture(
    root: &Process,
    options: &Options,
    keep: &(dyn Fn(u32, &[u8]) -> Result<()> + Sync),
) -> Result<Vec<Member>> {
    let options = &Options { is_quiet: true, ..*options };
    let places = list(root)?;
    // Only one thread may signal, or Ctrl-C could leave another's pipe behind.
    let needs_signals = File::open(root.live_thread()?.folder.join("mem")).is_err();
    let kin = &Kin::new(places.len());
    let take = |&place: &Relative| take(place, options, kin, keep);
    let members =
        if needs_signals { places.iter().map(take).collect() } else { parallel::map_all(&places, take) };
    let mut members = members.into_iter().collect::<Result<Vec<_>>>()?;
    for place in relatives::descendants(root) {
        if !members.iter().any(|member| member.place.pid == place.pid) {
            members.push(Member { place, dump: Err("started while the others were read".into()) });
        }
    }
    Ok(members)
}

fn take(
    place: Relative,
    options: &Options,
    kin: &Kin,
    keep: &dyn Fn(u32, &[u8]) -> Result<()>,
) -> Result<Member> {
    let dump = match Process::open(place.pid)
        .and_then(|process| capture::gently_among(&process, options, Some(kin)))
    {
        Ok(text) => {
            keep(place.pid, &text)?;
            reader::read(&text[..], reader::Options::default()).map_err(|error| error.to_string())
        }
        Err(error) => Err(why(place.pid, &error)),
    };
    Ok(Member { place, dump })
}

/// A failure for one process of many.
pub fn why(pid: u32, error: &anyhow::Error) -> String {
    if relatives::resident(pid).is_some() { format!("{error:#}") } else { "exited".into() }
}
