//! Partition key ranges: the feed that lists them, and the headers that name a part of them.

use orrery_gateway::Partitions;
use orrery_model::error::substatus;
use orrery_model::request::Scope;
use orrery_model::rid::Child;
use orrery_model::schema::PartitionKeyDefinition;
use orrery_model::{Epk, EpkRange, Error, RangeId, Reply, Rid};
use orrery_replication::Range;
use serde_json::json;

use crate::answer;
use crate::headers::{self, Headers};

/// In hundredths of a request unit.
const CHARGE: u64 = 100;

/// The etag names the container and the lowest range id that is still to come. SDKs ask again until they get a 304.
pub fn list(partitions: &Partitions<'_>, headers: &Headers<'_>) -> Reply {
    let (container, ranges) = (partitions.container.id, partitions.ranges());
    let prefix = format!("\"{:x}-", container.0);
    let known = headers.if_none_match;
    let known = known.and_then(|etag| etag.strip_prefix(&prefix)?.strip_suffix('"')?.parse().ok()).unwrap_or(0);
    let next = ranges.iter().map(|range| range.id.0 + 1).fold(known, u32::max);
    let etag = Some(format!("{prefix}{next}\""));
    if known == next && known > 0 {
        return Reply { etag, ..Reply::new(304, "") };
    }

    let created = partitions.exchange.catalog.schema().resource(partitions.rid()).map(|found| found.written.seconds());
    let row = |range: &&Range| {
        let rid = Rid::Child(container, Child::Range, u64::from(range.id.0) + 1);
        let row = json!({
            "id": range.id.0.to_string(),
            "minInclusive": range.keys.min.to_string(),
            "maxExclusive": range.keys.max.to_string(),
            "parents": range.parents.iter().map(|parent| parent.0.to_string()).collect::<Vec<_>>(),
            "status": "online",
            "ridPrefix": range.id.0,
            "throughputFraction": 1.0 / ranges.len() as f64,
            "_rid": rid.to_string(),
            "_self": rid.self_link().to_string(),
            "_etag": format!("{prefix}{}\"", range.id.0),
            "_ts": created,
        });
        row.to_string()
    };
    let rows: Vec<String> = ranges.iter().filter(|range| range.id.0 >= known).map(row).collect();
    Reply { etag, charge: CHARGE, ..answer::page_reply(&rows, Some(partitions.rid()), "PartitionKeyRanges") }
}

/// The keys that the headers of a feed request name. A whole partition key needs no more: the gateway routes it.
pub fn scope_of(headers: &Headers<'_>, definition: &PartitionKeyDefinition, ranges: &[&Range]) -> Result<Scope, Error> {
    let mut scope = match headers.partition_key {
        Some(key) => definition.scope_from_header(key)?,
        None => Scope::Range(EpkRange::ALL),
    };
    if matches!(scope, Scope::Key(_)) {
        return Ok(scope);
    }
    if let Some(interval) = interval(headers)? {
        let outside = || Error::bad_request("The interval from x-ms-start-epk to x-ms-end-epk holds none of the keys.");
        scope = scope.within(&interval).ok_or_else(outside)?;
    }
    if let Some(header) = headers.range_id {
        // The .NET and Java SDKs put the container's rid and a comma in front.
        let id = header.rsplit(',').next().and_then(|id| id.trim().parse().ok()).map(RangeId);
        let id = id.ok_or_else(|| headers::invalid("x-ms-documentdb-partitionkeyrangeid", header, "a range's id"))?;
        // The JavaScript SDK repeats a query that gets 410 for ever, so for it a range outlives its split.
        let outlives = headers.is_query && headers.user_agent.is_some_and(|agent| agent.contains("azure-cosmos-js"));
        let mut parts = ranges.iter().filter(|range| range.id == id || (outlives && range.parents.contains(&id)));
        let keys = parts.next().map(|first| EpkRange {
            min: first.keys.min.clone(),
            max: parts.next_back().unwrap_or(first).keys.max.clone(),
        });
        scope = keys.and_then(|keys| scope.within(&keys)).ok_or_else(|| {
            Error::new(410, format!("The partition key range {} is gone, or does not hold these keys.", id.0))
                .with_substatus(substatus::RANGE_GONE)
        })?;
    }
    Ok(scope)
}

fn interval(headers: &Headers<'_>) -> Result<Option<EpkRange>, Error> {
    if headers.start_epk.or(headers.end_epk).is_none() {
        return Ok(None);
    }
    // SDKs compare bounds as text, so one may end in half a byte.
    let bound = |hex: &str| Epk::from_hex(&format!("{hex}{}", "0".repeat(hex.len() % 2)));
    let (min, max) = (bound(headers.start_epk.unwrap_or(""))?, bound(headers.end_epk.unwrap_or("FF"))?);
    // Equal bounds are how SDKs write one key.
    Ok(Some(if min == max { EpkRange::with_prefix(min) } else { EpkRange { min, max } }))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keys(min: &str, max: &str) -> EpkRange {
        EpkRange { min: Epk::from_hex(min).unwrap(), max: Epk::from_hex(max).unwrap() }
    }

    fn scope(range_id: Option<&str>, start_epk: Option<&str>, end_epk: Option<&str>) -> Result<Scope, (u16, u32)> {
        let range = |id, keys| Range { id: RangeId(id), keys, parents: vec![RangeId(0)] };
        let ranges = [&range(1, keys("", "20")), &range(2, keys("20", "FF"))];
        let headers = Headers { range_id, start_epk, end_epk, ..Headers::default() };
        scope_of(&headers, &PartitionKeyDefinition::default(), &ranges).map_err(|error| (error.status, error.substatus))
    }

    #[test]
    fn a_range_and_an_interval_both_limit_the_scope() {
        for (range, start, end, min, max) in [
            (None, None, None, "", "FF"),
            (Some("AQAAAIAAAAE=,2"), None, None, "20", "FF"),
            (Some("1"), Some("0a"), Some("3"), "0A", "20"),
            (None, None, Some("3"), "", "30"),
            (None, Some("0A"), Some("0A"), "0A", "0AFF"),
        ] {
            assert_eq!(scope(range, start, end), Ok(Scope::Range(keys(min, max))));
        }
    }

    #[test]
    fn a_retired_range_is_gone() {
        assert_eq!(scope(Some("0"), None, None), Err((410, 1002)));
        assert_eq!(scope(Some("1"), Some("30"), None), Err((410, 1002)));
        assert_eq!(scope(Some("one"), None, None), Err((400, 0)));
        assert_eq!(scope(None, Some("30"), Some("10")), Err((400, 0)));
    }
}
