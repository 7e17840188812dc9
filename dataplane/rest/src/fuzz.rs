//! Mutates valid input for each parser of requests, and checks that nothing panics and that what is accepted is sound.
//!
//! A run tries a fixed number of cases. `ORRERY_SECONDS` has each test go on for that long instead, and
//! `ORRERY_SEED` gives the seed of the first case.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::{HeaderMap, HeaderValue, Method};
use orrery_gateway::auth::{Claims, Credential, Keyring, authorize};
use orrery_gateway::paging::Cursor;
use orrery_model::document::Document;
use orrery_model::patch::{self, Patch};
use orrery_model::rid::UserId;
use orrery_model::schema::{Command, Feed, KeyHash, PartitionKeyDefinition, Provision, Schema};
use orrery_model::signing::{AccountKey, Signed};
use orrery_model::{Epk, EpkRange, RangeId, Rid, SessionToken, Timestamp, path};
use orrery_node::Keys;
use orrery_replication::Range;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::authentication::authenticate;
use crate::data;
use crate::headers::{self, Headers};
use crate::route;

const CASES: u64 = 5_000;
const DATE: &str = "Thu, 01 Jan 2026 00:00:00 GMT";
const NOW: u64 = 1_767_225_600;
const FRAGMENTS: &str = r#"/ // % %2F %00 %FF %C3 = == & # : , - -1 0 1 " ' \ \u \ud800 [ ] { } [] {} null true * ? . é 日 𝄞 FF
    4294967295 4294967296 9223372036854775807 18446744073709551615 18446744073709551616 1e999 -0.0 1e-999"#;

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().unwrap_or_else(|_| panic!("{name} must be a whole number")))
}

fn mutate(rng: &mut SmallRng, samples: &[&str], fragments: &[&str]) -> String {
    let mut bytes = samples.choose(rng).unwrap().as_bytes().to_vec();
    for _ in 0..rng.random_range(0..5) {
        let start = rng.random_range(0..=bytes.len());
        let end = (start + rng.random_range(0..12)).min(bytes.len());
        let other = samples.choose(rng).unwrap().as_bytes();
        let (replaced, new) = match rng.random_range(0..7) {
            0 => (start..end, Vec::new()),
            1 => (start..end.min(start + 1), vec![rng.random_range(0..128)]),
            2 => (start..start, fragments.choose(rng).unwrap().as_bytes().to_vec()),
            3 => (start..end, fragments.choose(rng).unwrap().as_bytes().to_vec()),
            4 => (start..start, bytes[start..end].repeat(1 << rng.random_range(0..9))),
            5 => (start..bytes.len(), other[rng.random_range(0..=other.len())..].to_vec()),
            _ => (start..start, vec![rng.random()]),
        };
        bytes.splice(replaced, new);
    }
    String::from_utf8_lossy(&bytes).into()
}

fn fuzz(samples: &[&str], check: impl Fn(&str)) {
    let fragments: Vec<&str> = FRAGMENTS.split_whitespace().chain([" ", "\n", "\0"]).collect();
    let deadline = setting("ORRERY_SECONDS").map(|seconds| Instant::now() + Duration::from_secs(seconds));
    let first = setting("ORRERY_SEED").unwrap_or(0);
    for seed in (first..).take_while(|seed| deadline.map_or(seed - first < CASES, |end| Instant::now() < end)) {
        let input = mutate(&mut SmallRng::seed_from_u64(seed), samples, &fragments);
        assert!(catch_unwind(AssertUnwindSafe(|| check(&input))).is_ok(), "ORRERY_SEED={seed} fails, with {input:?}");
    }
}

#[test]
fn session_tokens() {
    fuzz(&["0:-1#2540", "0:1#57#1=20#2=14,1:2#9#2=3#7=1", "3:12, 0:1#2"], |header| {
        let bound = SessionToken::binding(header, RangeId(1), &[RangeId(0)]).unwrap_or_default();
        for (range, token) in SessionToken::entries(header).flatten() {
            assert_eq!(token.to_string().parse(), Ok(token.clone()));
            assert!(range.0 > 1 || bound.as_ref().is_none_or(|bound| bound.lsn >= token.lsn));
        }
    });
}

#[test]
fn rids() {
    fuzz(&["AQAA", "---77w==", "AQAAAIAAAAE=", "AQAAAIAAAAEBAAAAAAAAQA==", "AQAAAAAAAAECAAAAAAAAAA=="], |text| {
        if let Some(rid) = Rid::parse(text) {
            assert_eq!(rid.to_string(), text);
            assert!(rid.self_link().to_string().ends_with(&format!("/{text}/")));
        }
    });
}

#[test]
fn authorization() {
    let keys = Keys { primary: "a".into(), secondary: "b".into(), primary_readonly: None, secondary_readonly: None };
    let keyring = Keyring::new(Arc::new(keys));
    let claims = Claims { user: UserId(1), permission: 2, granted: 3, expires: NOW + 1 };
    let (signature, token) = (AccountKey::new(b"a").authorization("GET", "/dbs", DATE), keyring.issue_token(claims));
    fuzz(&[&signature, &token, "type=aad&ver=1.0&sig=a.b.c"], |header| {
        let headers = Headers { authorization: Some(header), x_ms_date: Some(DATE), ..Headers::default() };
        match authenticate(&keyring, "DELETE", "/dbs", &headers, NOW) {
            Ok(credential) => assert_eq!(credential, Credential::Token(claims)),
            Err(error) => assert_eq!(error.status, 401),
        }
    });
}

#[test]
fn paths() {
    let samples = [
        "/dbs/D/colls/C/docs/a%20b%2B%25%C3%A9%40/",
        "/dbs/AQAAAA%3D%3D/colls/AQAAAIAAAAE=/pkranges",
        "/dbs/D/colls/C/operations/partitionkeydelete",
        "/dbs/D/users/U/permissions/P",
        "/offers/AQAA",
    ];
    let read_only = Credential::Key { name: "primaryReadonlyKey", is_read_only: true };
    fuzz(&samples, |path| {
        assert!(Signed::of_path(path).text("GET", DATE, "").ends_with(b"gmt\n\n"));
        for method in [Method::GET, Method::POST, Method::PUT, Method::DELETE] {
            let Ok(route) = route::parse(&method, path, &Headers::default()) else { continue };
            let is_allowed = authorize(read_only, &route, &Schema::default()).is_ok();
            assert!(!is_allowed || method == Method::GET);
        }
    });
}

#[test]
fn partition_keys() {
    let long = format!("[\"{}\"]", "é𝄞".repeat(40));
    fuzz(&[r#"["a"]"#, r#"["\u00e9",1.5,true]"#, "[null,{}]", "[]", &long], |header| {
        for (hash, levels) in [(KeyHash::V1, 1), (KeyHash::V2, 1), (KeyHash::Hierarchical, 3)] {
            let definition = PartitionKeyDefinition { paths: vec!["/k".into(); levels], hash };
            let Ok(scope) = definition.scope_from_header(header) else { continue };
            let levels: Vec<serde_json::Value> = serde_json::from_str(header).unwrap();
            assert_eq!(definition.scope_from_json(&levels), Ok(scope.clone()));
            assert_eq!(scope.within(&EpkRange::ALL), Some(scope));
        }
    });
}

#[test]
fn property_paths() {
    fuzz(&["/a/b", r#"/"le/vel\"2"/'x'/0"#, "/a/[]/b/?"], |text| {
        let names = path::segments(text).count();
        assert!(path::check(text, "path").is_err() || names > 0);
    });
}

#[test]
fn continuations() {
    let mut cursor = Cursor::default();
    cursor.advance(&Epk::from_hex("20").unwrap(), Some("00ff".into()));
    fuzz(&[&cursor.encode(), &Cursor::default().encode()], |token| match Cursor::decode(token) {
        Ok(cursor) => assert_eq!(Cursor::decode(&cursor.encode()), Ok(cursor)),
        Err(error) => assert_eq!(error.status, 400),
    });
}

#[test]
fn other_headers() {
    let names = [
        "if-modified-since",
        "if-none-match",
        "x-ms-consistency-level",
        "x-ms-cosmos-offer-autopilot-settings",
        "x-ms-documentdb-expiry-seconds",
        "x-ms-documentdb-isquery",
        "x-ms-documentdb-partitionkeyrangeid",
        "x-ms-documentdb-pre-trigger-include",
        "x-ms-end-epk",
        "x-ms-max-item-count",
        "x-ms-offer-throughput",
        "x-ms-start-epk",
    ];
    let range = Range { id: RangeId(0), keys: EpkRange::ALL, parents: Vec::new() };
    fuzz(&[DATE, "\"12\"", "Session", r#"{"maxThroughput":4000}"#, "600", "True", "AQAAAIAAAAE=,0", "3F0a"], |text| {
        assert!(headers::epoch_seconds(text).is_none_or(|seconds| seconds < 1 << 38));
        let Ok(value) = HeaderValue::from_bytes(text.as_bytes()) else { return };
        for name in names {
            let map = HeaderMap::from_iter([(name.parse().unwrap(), value.clone())]);
            let outcome = Headers::read(&map).and_then(|headers| {
                headers.level()?;
                headers.page()?;
                headers.triggers()?;
                headers.token_lifetime()?;
                data::start_of(&headers)?;
                Provision::from_headers(headers.throughput, headers.autoscale)?;
                data::scope_of(&headers, &PartitionKeyDefinition::default(), &[&range])
            });
            assert!(outcome.err().is_none_or(|error| matches!(error.status, 400 | 410)));
        }
    });
}

#[test]
fn bulk_requests() {
    let sample =
        r#"[{"operationType":"Create","partitionKey":"[\"p\"]","resourceBody":{"id":"a","n":[[1]]}},{"id":"b"}]"#;
    fuzz(&[sample], |body| match orrery_model::batch::operations::<&serde_json::value::RawValue>(body.as_bytes()) {
        Ok(operations) => assert!((1..=100).contains(&operations.len())),
        Err(error) => assert_eq!(error.status, 400),
    });
}

#[test]
fn items_and_patches() {
    let item = r#"{"id":"a","n":1,"big":9007199254740993,"s":"é\n","list":[1,[2],{"k":null}],"o":{"a/b":{"~":true}}}"#;
    let patches = [
        r#"{"operations":[{"op":"add","path":"/list/-","value":{"x":[]}},{"op":"incr","path":"/n","value":1.5}]}"#,
        r#"[{"op":"move","from":"/o/a~1b","path":"/list/1/0"},{"op":"remove","path":"/list/2/k"}]"#,
        r#"{"condition":"from c","operations":[{"op":"set","path":"/o/z","value":1},{"op":"replace","path":"/s","value":0}]}"#,
    ];
    fuzz(&[&patches[..], &[item]].concat(), |text| {
        let is_json = |text: &str| serde_json::from_str::<&serde_json::value::RawValue>(text).is_ok();
        assert!(Document::parse(text.as_bytes()).is_err() || is_json(text));
        match Patch::parse(text.as_bytes()).and_then(|patch| patch.apply(item)) {
            Ok((patched, touched)) => {
                let paths = patch::patched_paths(item.as_bytes(), touched);
                assert!(is_json(&patched));
                assert!(
                    patch::merge(item.as_bytes(), patched.as_bytes(), &paths).is_none_or(|merged| is_json(&merged))
                );
            }
            Err(error) => assert!(matches!(error.status, 400 | 413)),
        }
    });
}

/// Whatever the catalog's leader accepts, every node must be able to load.
#[test]
fn definitions() {
    let container = r#"{"id":"c","partitionKey":{"paths":["/a","/b"],"kind":"MultiHash","version":2},"defaultTtl":5,
        "indexingPolicy":{"includedPaths":[{"path":"/*"}],"excludedPaths":[{"path":"/a/[]/?"}],"spatialIndexes":[[[1]]],
        "compositeIndexes":[[{"path":"/a"},{"path":"/b","order":"descending"}]]},"changeFeedPolicy":{"retentionDuration":9},
        "uniqueKeyPolicy":{"uniqueKeys":[{"paths":["/u"]}]},"conflictResolutionPolicy":{"mode":"Custom"}}"#;
    let permission =
        r#"{"id":"p","permissionMode":"All","resource":"dbs/d/colls/c","resourcePartitionKey":[1,{"a":[2]}]}"#;
    let trigger = r#"{"id":"t","body":"function () {}","triggerType":"Pre","triggerOperation":"All"}"#;
    let offer = r#"{"id":"o","content":{"offerThroughput":500,"offerAutopilotSettings":null}}"#;

    let mut schema = Schema::default();
    let mut add = |parent, segment, body: &str, throughput| {
        let feed = Feed::under(parent, segment).unwrap();
        let command = Command::Create { feed, body: body.to_owned().into(), throughput };
        let rid = schema.preview(&command).unwrap().rid;
        schema.execute(&command, Timestamp(0)).unwrap().edits.iter().for_each(|edit| schema.apply(edit).unwrap());
        Some(rid)
    };
    let database = add(None, "dbs", r#"{"id":"d"}"#, Some(Provision::Manual(400)));
    let (existing, user) = (add(database, "colls", container, None), add(database, "users", r#"{"id":"u"}"#, None));
    let feeds = [(database, "colls"), (existing, "triggers"), (user, "permissions")];

    fuzz(&[container, permission, trigger, offer], |body| {
        let (body, if_match) = (bytes::Bytes::from(body.to_owned()), None);
        let upsert = |(parent, segment)| Command::Upsert {
            feed: Feed::under(parent, segment).unwrap(),
            body: body.clone(),
            if_match: None,
        };
        let replace = Command::Replace { rid: Rid::Offer(1), body: body.clone(), if_match, migrate: None };
        for command in feeds.map(upsert).into_iter().chain([replace]) {
            match schema.execute(&command, Timestamp(0)) {
                Ok(executed) => executed.edits.iter().for_each(|edit| schema.clone().apply(edit).unwrap()),
                Err(error) => assert_eq!(error.status, 400),
            }
        }
    });
}
