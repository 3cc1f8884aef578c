//! The types that the viewer can pick out on the map.

use dfwmalloc_analysis::{Analysis, TypeName};
use dfwmalloc_cli::display::{Bytes, Count, Percent, shorten};
use dfwmalloc_protocol::dump::Type;
use serde_json::{Value, json};

use crate::wording::TEXT_LIMIT;

/// The types whose pages the dump has, the most pinned bytes first. `None` if there is none.
pub fn describe(analysis: &Analysis<'_>) -> Option<Value> {
    let (metadata, types) = (analysis.dump.metadata(), analysis.types()?);
    let mut mapped: Vec<_> =
        metadata.naming.as_ref()?.types.values().filter(|it| !it.pages.is_empty()).collect();
    mapped.sort_by_key(|found| std::cmp::Reverse(found.holding.pinned));
    let lit = if types.is_sampled() { "The sampled pages" } else { "The pages" };
    let entry = |found: &&Type| {
        let (name, holding) = (TypeName::from(*found).to_string(), found.holding);
        let margin =
            if types.is_sampled() { format!(" ± {}", Bytes(holding.pinned_margin)) } else { String::new() };
        let summary = format!(
            "Pins {}{margin}: {} of the pinned bytes, with {} in {} objects. {lit} that hold one are lit.",
            Bytes(holding.pinned),
            Percent::of(holding.pinned, analysis.ledger.free_pinned),
            Bytes(holding.live),
            Count(holding.count),
        );
        let name = shorten(&name, TEXT_LIMIT);
        json!({ "name": name, "pinned": holding.pinned, "summary": summary, "pages": pages(found, metadata.page_size) })
    };
    let ranked: Vec<_> = mapped.iter().map(entry).collect();
    let unnamed = types.all_unnamed().pinned;
    (!ranked.is_empty()).then(|| json!({ "ranked": ranked, "count": types.ranked.len(), "unnamed": unnamed }))
}

/// For each window, the number of its first page and its mask.
fn pages(found: &Type, page_size: u64) -> Value {
    found.pages.iter().map(|(address, mask)| json!([address / page_size, mask.to_string()])).collect()
}
