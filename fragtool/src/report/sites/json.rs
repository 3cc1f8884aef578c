//! The call sites as JSON.

use dfwmalloc_analysis::{Cure, Frames, Site, Sites, frames_of};
use dfwmalloc_protocol::dump::Metadata;
use serde::Serialize;

use super::Report;

/// Keys at the top level of the report.
#[derive(Default, Serialize)]
pub struct Json<'a> {
    sites: Vec<SiteJson<'a>>,
    functions: Vec<FunctionJson<'a>>,
    sampling: Option<SamplingJson>,
}

#[derive(Serialize)]
struct SiteJson<'a> {
    id: u64,
    frames: Frames<'a>,
    #[serde(flatten)]
    figures: Figures<'a>,
}

#[derive(Serialize)]
struct FunctionJson<'a> {
    frames: &'a [String],
    site_ids: Vec<u64>,
    #[serde(flatten)]
    figures: Figures<'a>,
}

#[derive(Serialize)]
struct Figures<'a> {
    pinned_bytes: u64,
    pinned_margin: u64,
    pinned_alone_bytes: u64,
    pinned_alone_margin: u64,
    live_bytes: u64,
    live_margin: u64,
    samples: u64,
    pages: u64,
    median_age_ms: u64,
    cure: Option<&'static str>,
    among: Option<Frames<'a>>,
}

#[derive(Serialize)]
struct SamplingJson {
    one_page_in: Option<u64>,
    samples: u64,
    ranked_by: &'static str,
    knows_holes: bool,
    unattributed_bytes: u64,
    unattributed_live_bytes: u64,
    rounding_bytes: u64,
    rounding_margin: u64,
}

pub fn json<'a>(report: &'a Report<'a>) -> Json<'a> {
    let (Some(sites), metadata) = (&report.sites, report.analysis.dump.metadata()) else {
        return Json::default();
    };
    Json {
        sites: Vec::from_iter(sites.ranked.iter().map(|site| SiteJson {
            id: site.id,
            frames: site.frames(metadata),
            figures: figures(site, metadata),
        })),
        functions: Vec::from_iter(sites.functions.iter().map(|function| FunctionJson {
            frames: &function.frames,
            site_ids: function.sites.iter().map(|&index| sites.ranked[index].id).collect(),
            figures: figures(&function.total, metadata),
        })),
        sampling: Some(sampling(sites, metadata)),
    }
}

fn figures<'a>(site: &Site, metadata: &'a Metadata) -> Figures<'a> {
    let must_move = matches!(site.cure, Some(Cure::Move | Cure::MoveWithNeighbours));
    Figures {
        pinned_bytes: site.pinned.bytes,
        pinned_margin: site.pinned.margin,
        pinned_alone_bytes: site.pinned_alone.bytes,
        pinned_alone_margin: site.pinned_alone.margin,
        live_bytes: site.live.bytes,
        live_margin: site.live.margin,
        samples: site.samples,
        pages: site.pages,
        median_age_ms: site.median_age_ms,
        cure: site.cure.map(Cure::name),
        among: site.among.filter(|_| must_move).map(|maker| frames_of(maker, metadata)),
    }
}

fn sampling(sites: &Sites, metadata: &Metadata) -> SamplingJson {
    SamplingJson {
        one_page_in: metadata.sampling,
        samples: sites.samples,
        ranked_by: sites.ranking.name(),
        knows_holes: sites.knows_holes,
        unattributed_bytes: sites.unattributed,
        unattributed_live_bytes: sites.unattributed_live,
        rounding_bytes: sites.rounding.bytes,
        rounding_margin: sites.rounding.margin,
    }
}
