//! The change feed. A request reads one partition, and its position travels in the etag.

use orrery_gateway::change_feed;
use orrery_model::error::substatus;
use orrery_model::request::FeedStart;
use orrery_model::{Error, Lsn, Reply};

use super::request::DataRequest;
use crate::answer;
use crate::headers::{self, Headers};

pub async fn read(request: &DataRequest<'_>) -> Result<Reply, Error> {
    let DataRequest { partitions, headers, .. } = request;
    let all_versions = match headers.feed_mode.unwrap_or_default() {
        mode if mode.eq_ignore_ascii_case("Incremental Feed") => false,
        mode if mode.eq_ignore_ascii_case("Full-Fidelity Feed") => true,
        mode => return Err(headers::invalid("A-IM", mode, "Incremental Feed or Full-Fidelity Feed")),
    };
    let (start, items_max) = (start_of(headers)?, headers.page()?.items_max);
    let covering = partitions.covering(&request.scope()?);
    let [(range, scope)] = &covering[..] else { return Err(spans_ranges(headers)) };

    let reply = change_feed::read(partitions, range.id, scope, all_versions, start, items_max).await?;
    Ok(answer::envelop(reply, Some(partitions.rid()), "Documents"))
}

/// SDKs go on sending their start time beside the etag, so the etag comes first.
pub fn start_of(headers: &Headers<'_>) -> Result<FeedStart, Error> {
    match (headers.if_none_match, headers.if_modified_since) {
        (Some("*"), _) => Ok(FeedStart::Now),
        (Some(etag), _) => match etag.trim_matches('"').parse() {
            Ok(lsn) => Ok(FeedStart::After(Lsn(lsn))),
            Err(_) => Err(headers::invalid("If-None-Match", etag, "* or the etag of a page of the change feed")),
        },
        (None, Some(date)) => match headers::epoch_seconds(date) {
            Some(epoch_seconds) => Ok(FeedStart::Since { epoch_seconds }),
            None if is_before_1970(date) => Ok(FeedStart::Beginning),
            None => Err(headers::invalid("If-Modified-Since", date, "an RFC 1123 date")),
        },
        (None, None) => Ok(FeedStart::Beginning),
    }
}

/// Some applications ask for the beginning by the earliest time that their language has.
fn is_before_1970(date: &str) -> bool {
    date.ends_with("GMT")
        && date.split(' ').nth(3).and_then(|year| year.parse::<u16>().ok()).is_some_and(|year| year < 1970)
}

fn spans_ranges(headers: &Headers<'_>) -> Error {
    if headers.start_epk.or(headers.end_epk).is_some() {
        return Error::new(410, "The feed range spans several partition key ranges. Read the ranges again.")
            .with_substatus(substatus::RANGE_GONE);
    }
    Error::bad_request(
        "This container has several partition key ranges, each with a change feed of its own. Name one in \
         x-ms-documentdb-partitionkeyrangeid, or name a partition key.",
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_etag_comes_before_the_time() {
        let start = |if_none_match, if_modified_since| {
            start_of(&Headers { if_none_match, if_modified_since, ..<_>::default() })
        };
        let date = Some("Thu, 01 Jan 1970 00:01:00 GMT");
        assert_eq!(start(Some("\"7\""), date), Ok(FeedStart::After(Lsn(7))));
        assert_eq!(start(Some("*"), date), Ok(FeedStart::Now));
        assert_eq!(start(None, date), Ok(FeedStart::Since { epoch_seconds: 60 }));
        assert_eq!(start(None, Some("Mon, 01 Jan 0001 00:00:00 GMT")), Ok(FeedStart::Beginning));
        assert_eq!(start(None, None), Ok(FeedStart::Beginning));
        assert!(start(Some("\"x\""), None).is_err() && start(None, Some("yesterday")).is_err());
    }
}
