//! The call sites as a profile for `pprof`: its `profile.proto`, gzipped.

use std::collections::HashMap;
use std::io::{IsTerminal, Write};
use std::path::Path;
use std::time::UNIX_EPOCH;

use anyhow::{Result, ensure};
use dfwmalloc_analysis::{Ranking, Sites, split_frame};
use dfwmalloc_cli::output;
use dfwmalloc_protocol::dump::Metadata;
use flate2::Compression;
use flate2::write::GzEncoder;
use prost::Message;

/// Each `u64` that names something is an index into `strings`.
#[derive(Message)]
struct Profile {
    #[prost(message, repeated, tag = "1")]
    sample_types: Vec<ValueType>,
    #[prost(message, repeated, tag = "2")]
    samples: Vec<Sample>,
    #[prost(message, repeated, tag = "3")]
    mappings: Vec<Mapping>,
    #[prost(message, repeated, tag = "4")]
    locations: Vec<Location>,
    #[prost(message, repeated, tag = "5")]
    functions: Vec<Function>,
    #[prost(string, repeated, tag = "6")]
    strings: Vec<String>,
    #[prost(uint64, tag = "9")]
    time_nanos: u64,
    #[prost(uint64, tag = "14")]
    default_sample_type: u64,
}

#[derive(Message)]
struct ValueType {
    #[prost(uint64, tag = "1")]
    name: u64,
    #[prost(uint64, tag = "2")]
    unit: u64,
}

#[derive(Message)]
struct Sample {
    /// Innermost first.
    #[prost(uint64, repeated, tag = "1")]
    location_ids: Vec<u64>,
    #[prost(uint64, repeated, tag = "2")]
    values: Vec<u64>,
}

#[derive(Message)]
struct Mapping {
    #[prost(uint64, tag = "1")]
    id: u64,
    #[prost(uint64, tag = "5")]
    file: u64,
    /// Keeps `pprof` from looking for symbols itself.
    #[prost(bool, tag = "7")]
    has_functions: bool,
}

#[derive(Message)]
struct Location {
    #[prost(uint64, tag = "1")]
    id: u64,
    #[prost(uint64, tag = "2")]
    mapping_id: u64,
    #[prost(message, repeated, tag = "4")]
    lines: Vec<Line>,
}

#[derive(Message)]
struct Line {
    #[prost(uint64, tag = "1")]
    function_id: u64,
    #[prost(uint64, tag = "2")]
    line: u64,
}

#[derive(Message)]
struct Function {
    #[prost(uint64, tag = "1")]
    id: u64,
    #[prost(uint64, tag = "2")]
    name: u64,
    #[prost(uint64, tag = "4")]
    file: u64,
}

const MAPPING_ID: u64 = 1;

pub fn save(sites: &Sites, metadata: &Metadata, path: Option<&Path>) -> Result<()> {
    let is_on_screen = path.is_none_or(|path| path == Path::new("-")) && std::io::stdout().is_terminal();
    ensure!(!is_on_screen, "a profile is not text: write it to a file, as with -o heap.pb.gz");
    let bytes = profile(sites, metadata).encode_to_vec();
    Ok(output::write_to(path, |out| {
        let mut gzip = GzEncoder::new(out, Compression::default());
        gzip.write_all(&bytes).and_then(|()| gzip.try_finish())
    })?)
}

fn profile(sites: &Sites, metadata: &Metadata) -> Profile {
    let mut builder = Builder::default();
    builder.string("");
    for ranking in [Ranking::Live, Ranking::Pinned] {
        let kind = ValueType { name: builder.string(ranking.name()), unit: builder.string("bytes") };
        builder.profile.sample_types.push(kind);
    }
    builder.profile.default_sample_type = builder.string(sites.ranking.name());
    let file =
        builder.string(metadata.command.as_deref().and_then(|it| it.split(' ').next()).unwrap_or("heap"));
    builder.profile.mappings.push(Mapping { id: MAPPING_ID, file, has_functions: true });
    let time = metadata.time.as_deref().and_then(|time| humantime::parse_rfc3339_weak(time).ok());
    let nanos = time.and_then(|time| i64::try_from(time.duration_since(UNIX_EPOCH).ok()?.as_nanos()).ok());
    builder.profile.time_nanos = nanos.unwrap_or(0) as u64;

    for site in &sites.ranked {
        let mut frames = site.frames(metadata);
        if frames.is_empty() {
            frames.push(format!("[site {}]", site.id).into());
        }
        builder.add(&frames, [site.live.bytes, site.pinned.bytes]);
    }
    builder.add(&["[unattributed]"], [sites.unattributed_live, sites.unattributed]);
    builder.profile
}

/// Gives each string, function and frame one entry.
#[derive(Default)]
struct Builder {
    profile: Profile,
    strings: HashMap<String, u64>,
    functions: HashMap<(u64, u64), u64>,
    locations: HashMap<(u64, u64), u64>,
}

impl Builder {
    fn add(&mut self, frames: &[impl AsRef<str>], values: [u64; 2]) {
        let location_ids = frames.iter().map(|frame| self.location(frame.as_ref())).collect();
        self.profile.samples.push(Sample { location_ids, values: values.into() });
    }

    fn string(&mut self, text: &str) -> u64 {
        *self.strings.entry(text.into()).or_insert_with(|| {
            self.profile.strings.push(text.into());
            self.profile.strings.len() as u64 - 1
        })
    }

    fn location(&mut self, frame: &str) -> u64 {
        let (name, place) = split_frame(frame);
        let source = place.and_then(|place| place.rsplit_once(':'));
        let (file, line) =
            source.and_then(|(file, line)| Some((file, line.parse::<u32>().ok()?))).unwrap_or_default();
        let (name, file) = (self.string(name), self.string(file));
        let function_id = *self.functions.entry((name, file)).or_insert_with(|| {
            let id = self.profile.functions.len() as u64 + 1;
            self.profile.functions.push(Function { id, name, file });
            id
        });
        *self.locations.entry((function_id, line.into())).or_insert_with(|| {
            let (id, lines) =
                (self.profile.locations.len() as u64 + 1, vec![Line { function_id, line: line.into() }]);
            self.profile.locations.push(Location { id, mapping_id: MAPPING_ID, lines });
            id
        })
    }
}
