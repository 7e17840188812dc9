//! The request headers that the gateway acts on, gathered in one pass.

use std::time::UNIX_EPOCH;

use http::HeaderMap;
use orrery_gateway::unsupported;
use orrery_model::request::{Page, Triggers};
use orrery_model::{ConsistencyLevel, Error};

macro_rules! request_headers {
    (texts { $($text:ident: $text_name:literal,)* } flags { $($flag:ident: $flag_name:literal,)* }) => {
        /// An empty header counts as a missing one.
        #[derive(Default)]
        pub struct Headers<'a> {
            $(pub $text: Option<&'a str>,)*
            $(pub $flag: bool,)*
        }

        impl<'a> Headers<'a> {
            pub fn read(map: &'a HeaderMap) -> Result<Headers<'a>, Error> {
                let mut headers = Headers::default();
                for (name, value) in map.iter().filter(|(_, value)| !value.is_empty()) {
                    match name.as_str() {
                        $($text_name => headers.$text = Some(text($text_name, value.as_bytes())?),)*
                        $($flag_name => headers.$flag = flag($flag_name, value.as_bytes())?,)*
                        _ => {}
                    }
                }
                Ok(headers)
            }
        }
    };
}

request_headers! {
    texts {
        activity_id: "x-ms-activity-id",
        authorization: "authorization",
        autoscale: "x-ms-cosmos-offer-autopilot-settings",
        consistency_level: "x-ms-consistency-level",
        content_type: "content-type",
        continuation: "x-ms-continuation",
        continuation_kilobytes: "x-ms-documentdb-responsecontinuationtokenlimitinkb",
        continue_on_error: "x-ms-cosmos-batch-continue-on-error",
        date: "date",
        end_epk: "x-ms-end-epk",
        feed_mode: "a-im",
        forwarded_proto: "x-forwarded-proto",
        host: "host",
        if_match: "if-match",
        if_modified_since: "if-modified-since",
        if_none_match: "if-none-match",
        indexing_directive: "x-ms-indexing-directive",
        intended_container: "x-ms-cosmos-intended-collection-rid",
        item_count: "x-ms-max-item-count",
        partition_key: "x-ms-documentdb-partitionkey",
        post_triggers: "x-ms-documentdb-post-trigger-include",
        pre_triggers: "x-ms-documentdb-pre-trigger-include",
        prefer: "prefer",
        query_features: "x-ms-cosmos-supported-query-features",
        range_id: "x-ms-documentdb-partitionkeyrangeid",
        read_strategy: "x-ms-cosmos-read-consistency-strategy",
        session_token: "x-ms-session-token",
        start_epk: "x-ms-start-epk",
        throughput: "x-ms-offer-throughput",
        token_seconds: "x-ms-documentdb-expiry-seconds",
        user_agent: "x-ms-useragent",
        x_ms_date: "x-ms-date",
    }
    flags {
        accepts_stale: "x-orrery-accept-stale",
        allows_cross_partition: "x-ms-documentdb-query-enablecrosspartition",
        allows_tentative: "x-ms-cosmos-allow-tentative-writes",
        is_atomic: "x-ms-cosmos-batch-atomic",
        is_batch: "x-ms-cosmos-is-batch-request",
        is_query: "x-ms-documentdb-isquery",
        is_query_plan: "x-ms-cosmos-is-query-plan-request",
        is_upsert: "x-ms-documentdb-is-upsert",
        migrates_to_autoscale: "x-ms-cosmos-migrate-offer-to-autopilot",
        migrates_to_manual: "x-ms-cosmos-migrate-offer-to-manual-throughput",
        wants_index_metrics: "x-ms-cosmos-populateindexmetrics",
        wants_index_metrics_v2: "x-ms-cosmos-populateindexmetrics-v2",
        wants_query_metrics: "x-ms-documentdb-populatequerymetrics",
        wants_quota: "x-ms-documentdb-populatequotainfo",
        wants_script_log: "x-ms-documentdb-script-enable-logging",
        wants_statistics: "x-ms-documentdb-populatepartitionstatistics",
    }
}

fn text<'a>(name: &str, value: &'a [u8]) -> Result<&'a str, Error> {
    str::from_utf8(value).map_err(|_| Error::bad_request(format!("The header {name} is not UTF-8.")))
}

pub fn flag(name: &str, value: &[u8]) -> Result<bool, Error> {
    match value {
        _ if value.eq_ignore_ascii_case(b"true") => Ok(true),
        _ if value.eq_ignore_ascii_case(b"false") => Ok(false),
        _ => Err(invalid(name, &String::from_utf8_lossy(value), "true or false")),
    }
}

pub fn invalid(name: &str, value: &str, expected: &str) -> Error {
    Error::bad_request(format!("The header {name} is '{value:.100}', and must be {expected}."))
}

impl Headers<'_> {
    /// The level that the request asks for.
    pub fn level(&self) -> Result<Option<ConsistencyLevel>, Error> {
        let name = match self.read_strategy.filter(|name| !name.eq_ignore_ascii_case("Default")) {
            Some("GlobalStrong") => "Strong",
            Some("LatestCommitted") => "BoundedStaleness",
            strategy => match strategy.or(self.consistency_level) {
                Some(name) => name,
                None => return Ok(None),
            },
        };
        let named = ConsistencyLevel::ALL.into_iter().find(|level| level.name().eq_ignore_ascii_case(name));
        let levels = || ConsistencyLevel::ALL.map(ConsistencyLevel::name).join(", ");
        named.map(Some).ok_or_else(|| invalid("x-ms-consistency-level", name, &format!("one of {}", levels())))
    }

    /// How many seconds the tokens in the answer to a request are to last.
    pub fn token_lifetime(&self) -> Result<u64, Error> {
        let Some(given) = self.token_seconds else { return Ok(TOKEN_SECONDS_DEFAULT) };
        given.parse().ok().filter(|seconds| (TOKEN_SECONDS_MIN..=TOKEN_SECONDS_MAX).contains(seconds)).ok_or_else(
            || {
                invalid(
                    "x-ms-documentdb-expiry-seconds",
                    given,
                    &format!("from {TOKEN_SECONDS_MIN} to {TOKEN_SECONDS_MAX}"),
                )
            },
        )
    }

    pub fn page(&self) -> Result<Page, Error> {
        let items_max = match self.item_count.map(|count| (count, count.parse::<i64>())) {
            None | Some((_, Ok(0))) => None,
            // Left to the server, so only a page's size bounds it.
            Some((_, Ok(-1))) => Some(ITEMS_OF_OPEN_PAGE),
            Some((_, Ok(count @ 1..))) => Some(u32::try_from(count).unwrap_or(u32::MAX)),
            Some((count, _)) => return Err(invalid("x-ms-max-item-count", count, "a positive number or -1")),
        };
        Ok(Page { items_max, continuation: self.continuation.map(String::from) })
    }

    pub fn triggers(&self) -> Result<Triggers, Error> {
        let ids = |list: Option<&str>| {
            let ids = list.into_iter().flat_map(|list| list.split(',')).map(str::trim).filter(|id| !id.is_empty());
            ids.map(String::from).collect::<Vec<_>>()
        };
        let triggers = Triggers { pre: ids(self.pre_triggers), post: ids(self.post_triggers) };
        if triggers.pre.len().max(triggers.post.len()) > TRIGGERS_MAX {
            return Err(Error::bad_request(format!("A request can name at most {TRIGGERS_MAX} triggers of a type.")));
        }
        Ok(triggers)
    }

    pub fn refuse_triggers(&self, request: &str) -> Result<(), Error> {
        let named = self.pre_triggers.or(self.post_triggers);
        named.map_or(Ok(()), |_| Err(unsupported(&format!("triggers on {request}"))))
    }

    pub fn prefers_minimal(&self) -> bool {
        self.prefer.is_some_and(|list| list.split(',').any(|wish| wish.trim().eq_ignore_ascii_case("return=minimal")))
    }

    pub fn has_content_type(&self, wanted: &str) -> bool {
        let media_type = self.content_type.and_then(|value| value.split(';').next());
        media_type.is_some_and(|media_type| media_type.trim().eq_ignore_ascii_case(wanted))
    }
}

const ITEMS_OF_OPEN_PAGE: u32 = 10_000;
const TRIGGERS_MAX: usize = 10;
const TOKEN_SECONDS_DEFAULT: u64 = 60 * 60;
const TOKEN_SECONDS_MIN: u64 = 10 * 60;
const TOKEN_SECONDS_MAX: u64 = 24 * 60 * 60;

/// Seconds since 1970 of an RFC 1123 date, in any letter case, since some SDKs send it as they signed it.
pub fn epoch_seconds(date: &str) -> Option<u64> {
    let recased = || {
        let mut date = date.to_ascii_lowercase();
        for letters in [0..1, 8..9, 26..29] {
            date.get_mut(letters)?.make_ascii_uppercase();
        }
        httpdate::parse_http_date(&date).ok()
    };
    let time = httpdate::parse_http_date(date).ok().or_else(recased)?;
    Some(time.duration_since(UNIX_EPOCH).ok()?.as_secs())
}

#[cfg(test)]
mod tests {
    use ConsistencyLevel::*;

    use super::*;

    #[test]
    fn a_level_is_named_in_any_letter_case_or_by_a_read_strategy() {
        let level = |name| Headers { consistency_level: name, ..Headers::default() }.level();
        assert_eq!(
            [None, Some("eventual"), Some("Session")].map(level),
            [Ok(None), Ok(Some(Eventual)), Ok(Some(Session))]
        );
        assert!(level(Some("Quorum")).unwrap_err().message.contains("ConsistentPrefix"));
        assert_eq!(Headers { read_strategy: Some("GlobalStrong"), ..Headers::default() }.level(), Ok(Some(Strong)));
    }

    #[test]
    fn flags_take_any_letter_case_and_nothing_else() {
        let read = |value: &'static str| {
            let map = HeaderMap::from_iter([("x-ms-documentdb-is-upsert".parse().unwrap(), value.parse().unwrap())]);
            Headers::read(&map).map(|headers| headers.is_upsert).map_err(|error| error.status)
        };
        assert_eq!(
            ["True", "true", "FALSE", "", "yes"].map(read),
            [Ok(true), Ok(true), Ok(false), Ok(false), Err(400)]
        );
    }

    #[test]
    fn page_sizes_are_positive_or_open() {
        let size = |count| Headers { item_count: Some(count), ..Headers::default() }.page().map(|page| page.items_max);
        assert_eq!(["7", "-1", "0"].map(size), [Ok(Some(7)), Ok(Some(ITEMS_OF_OPEN_PAGE)), Ok(None)]);
        assert!(size("-2").is_err() && size("many").is_err());
    }

    #[test]
    fn dates_are_read_in_any_letter_case() {
        for date in ["Thu, 01 Jan 2026 00:00:00 GMT", "thu, 01 jan 2026 00:00:00 gmt"] {
            assert_eq!(epoch_seconds(date), Some(1_767_225_600));
        }
        assert_eq!(["2026-01-01", "é"].map(epoch_seconds), [None, None]);
    }
}
