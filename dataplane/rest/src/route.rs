//! What a request asks for, told from its method, path and headers alone.

use std::borrow::Cow;

use http::Method;
use orrery_gateway::{Action, Data, ItemVerb, Target, Verb, unsupported};
use orrery_model::Error;
use percent_encoding::percent_decode_str;

use crate::headers::Headers;

const SEGMENTS_MAX: usize = 8;

pub fn parse<'a>(method: &Method, path: &'a str, headers: &Headers<'_>) -> Result<Target<'a>, Error> {
    let path = decode(path)?;
    let mut segments = [""; SEGMENTS_MAX];
    segments.iter_mut().zip(&path).for_each(|(segment, decoded)| *segment = decoded);
    let action = action(method, &segments[..path.len()], headers)?
        .ok_or_else(|| Error::new(405, format!("The method {:.20} does not apply to this path.", method.as_str())))?;
    let has_triggers = headers.pre_triggers.or(headers.post_triggers).is_some();
    Ok(Target { path, action, has_triggers, wants_usage: headers.wants_quota || headers.wants_statistics })
}

/// Splits first and decodes after, so that an escaped slash stays in its segment.
fn decode(path: &str) -> Result<Vec<Cow<'_, str>>, Error> {
    let path = path.trim_start_matches('/');
    let mut segments = Vec::with_capacity(SEGMENTS_MAX);
    for segment in path.split_terminator('/') {
        if segment.is_empty() || segments.len() == SEGMENTS_MAX {
            return Err(no_such_path());
        }
        let decoded = percent_decode_str(segment).decode_utf8();
        segments.push(decoded.map_err(|_| Error::bad_request("The path is not percent-encoded UTF-8."))?);
    }
    Ok(segments)
}

/// `None` when the path is known and the method does not fit it.
fn action(method: &Method, path: &[&str], headers: &Headers<'_>) -> Result<Option<Action>, Error> {
    let method = method.as_str();
    let is_query = || {
        headers.is_query
            || (!headers.is_upsert
                && ["application/query+json", "application/sql"].iter().any(|t| headers.has_content_type(t)))
    };
    let feed = |creates: bool| match method {
        "GET" => Some(Verb::List),
        "POST" if is_query() => Some(Verb::Query),
        "POST" if creates => Some(if headers.is_upsert { Verb::Upsert } else { Verb::Create }),
        _ => None,
    };
    let member = || match method {
        "GET" => Some(Verb::Read),
        "PUT" => Some(Verb::Replace),
        "DELETE" => Some(Verb::Delete),
        _ => None,
    };
    let data = match path {
        [] => return Ok((method == "GET").then_some(Action::ReadAccount)),
        ["identity"] => return Ok((method == "GET").then_some(Action::ReadIdentity)),
        ["dbs", _, "colls", _, "docs", _] => match method {
            "GET" => Some(Data::Item(ItemVerb::Read)),
            "PUT" => Some(Data::Item(ItemVerb::Replace)),
            "PATCH" => Some(Data::Item(ItemVerb::Patch)),
            "DELETE" => Some(Data::Item(ItemVerb::Delete)),
            _ => None,
        },
        ["dbs", _, "colls", _, "docs"] => match method {
            "GET" => Some(if headers.feed_mode.is_some() { Data::ChangeFeed } else { Data::List }),
            "POST" if headers.is_query_plan => Some(Data::QueryPlan),
            "POST" if headers.is_batch => Some(if headers.is_atomic { Data::Batch } else { Data::Bulk }),
            "POST" if is_query() => Some(Data::Query),
            "POST" => Some(Data::Item(if headers.is_upsert { ItemVerb::Upsert } else { ItemVerb::Create })),
            _ => None,
        },
        ["dbs", _, "colls", _, "pkranges"] => (method == "GET").then_some(Data::Ranges),
        ["dbs", _, "colls", _, "export"] => (method == "GET").then_some(Data::Export),
        ["dbs", _, "colls", _, "sprocs", _] if method == "POST" => Some(Data::Procedure),
        ["dbs", _, "colls", _, "operations", "partitionkeydelete"] => (method == "POST").then_some(Data::DeleteKey),
        ["dbs", _, "colls", _, "conflicts"] => {
            feed(false).map(|verb| if verb == Verb::List { Data::ListConflicts } else { Data::QueryConflicts })
        }
        ["dbs", _, "colls", _, "conflicts", _] if method == "DELETE" => Some(Data::DeleteConflict),
        // The second is how the JavaScript SDK reads an entry.
        ["dbs", _, "colls", _, "conflicts", _] | ["dbs", _, "colls", _, "conflicts", _, "conflicts"] => {
            (method == "GET").then_some(Data::ReadConflict)
        }
        ["offers"] => return Ok(feed(false).map(Action::Resource)),
        ["dbs"]
        | ["dbs", _, "colls" | "users"]
        | ["dbs", _, "colls", _, "sprocs" | "triggers" | "udfs"]
        | ["dbs", _, "users", _, "permissions"] => return Ok(feed(true).map(Action::Resource)),
        ["dbs" | "offers", _]
        | ["dbs", _, "colls" | "users", _]
        | ["dbs", _, "colls", _, "sprocs" | "triggers" | "udfs", _]
        | ["dbs", _, "users", _, "permissions", _] => return Ok(member().map(Action::Resource)),
        ["addresses", ..] => return Err(unsupported("Direct mode. Set the client's connection mode to Gateway")),
        ["media", ..] | ["dbs", _, "colls", _, "docs", _, "attachments", ..] => return Err(unsupported("attachments")),
        ["dbs", _, "clientencryptionkeys", ..] => return Err(unsupported("client encryption keys")),
        _ => return Err(no_such_path()),
    };
    Ok(data.map(Action::Data))
}

fn no_such_path() -> Error {
    Error::bad_request("Request url is invalid. A path looks like /dbs/DATABASE/colls/CONTAINER/docs/ID.")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn route(method: &str, path: &str, headers: &Headers<'_>) -> Result<Action, u16> {
        parse(&method.parse().unwrap(), path, headers).map(|route| route.action).map_err(|error| error.status)
    }

    #[test]
    fn segments_are_split_before_they_are_decoded() {
        for path in ["/dbs/d/colls/c/docs/a%20b%2B%25%C3%A9%2F/", "//dbs/d/colls/c/docs/a%20b+%25%c3%a9%2f"] {
            assert_eq!(parse(&Method::GET, path, &Headers::default()).unwrap().member(), "a b+%é/");
        }
    }

    #[test]
    fn a_post_of_items_is_told_by_its_headers_in_order() {
        let mut headers = Headers::default();
        type Change = fn(&mut Headers<'_>);
        let steps: [(Change, Data); 6] = [
            (|_| (), Data::Item(ItemVerb::Create)),
            (|headers| headers.is_upsert = true, Data::Item(ItemVerb::Upsert)),
            (|headers| headers.is_query = true, Data::Query),
            (|headers| headers.is_batch = true, Data::Bulk),
            (|headers| headers.is_atomic = true, Data::Batch),
            (|headers| headers.is_query_plan = true, Data::QueryPlan),
        ];
        for (add, expected) in steps {
            add(&mut headers);
            assert_eq!(route("POST", "/dbs/d/colls/c/docs/", &headers), Ok(Action::Data(expected)));
        }
        assert_eq!(route("POST", "/dbs/d/colls/c/sprocs/s", &headers), Ok(Action::Data(Data::Procedure)));
        assert_eq!(route("GET", "/dbs/d/colls/c/docs/a", &headers), Ok(Action::Data(Data::Item(ItemVerb::Read))));
    }

    #[test]
    fn unknown_paths_and_methods_are_refused() {
        for (method, path, status) in [
            ("GET", "/tables", 400),
            ("GET", "/dbs//colls", 400),
            ("GET", "/dbs/%FF", 400),
            ("GET", "/dbs/d/colls/c/docs/a/b/c/d/e", 400),
            ("GET", "/addresses/", 400),
            ("POST", "/", 405),
            ("POST", "/offers", 405),
            ("PATCH", "/dbs/d", 405),
            ("POST", "/dbs/d/colls/c/conflicts", 405),
        ] {
            assert_eq!(route(method, path, &Headers::default()), Err(status), "{method} {path}");
        }
    }
}
