//! The life of a request: who sent it, what it asks for, who answers it, and what is recorded of it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderName, HeaderValue, Request};
use hyper::body::Incoming;
use orrery_model::Error;
use orrery_node::{NodeHandle, RequestSample};
use orrery_replication::Catalog;
use rustls::ServerConfig;

use crate::answer::{Answer, Stop};
use crate::auth::{self, Confinement, Credential, Keyring, Keyrings};
use crate::freshness::Freshness;
use crate::headers::{self, Headers};
use crate::route::{Action, Data, Route};
use crate::server::{Arrival, Bodies, Handler, Limits, Response, Stranger};
use crate::{Options, account, data, resources};

/// How often a request is routed again because the catalog had moved on.
const REROUTES_MAX: usize = 3;
/// Our own, on a read of the schema: whether the catalog's leader has confirmed the copy that it was answered from.
const SCHEMA_CONFIRMED: HeaderName = HeaderName::from_static("x-orrery-schema-confirmed");

pub struct Gateway {
    node: NodeHandle,
    options: Options,
    bodies: Bodies,
    keyrings: Keyrings,
    freshness: Freshness,
    warned_in_second: AtomicU64,
}

/// One attempt at a request that is allowed, against one moment of the catalog.
pub struct Exchange<'a> {
    pub node: &'a NodeHandle,
    pub catalog: &'a Catalog,
    /// The catalog has every change that was complete when the request arrived.
    pub is_fresh: bool,
    pub keyring: &'a Keyring,
    pub credential: Credential,
    pub route: &'a Route<'a>,
    pub headers: &'a Headers<'a>,
    pub body: &'a Bytes,
    pub confinement: Confinement<'a>,
}

/// A request whose sender is known and whose body has arrived.
struct Admitted<'a> {
    head: &'a Parts,
    arrival: Arrival,
    headers: &'a Headers<'a>,
    keyring: &'a Keyring,
    credential: Credential,
    route: Route<'a>,
    body: &'a Bytes,
}

/// What has become known of a request, however far it came.
struct Trace {
    activity_id: HeaderValue,
    operation: &'static str,
    credential: Option<Credential>,
}

impl Handler for Gateway {
    fn tls(&self) -> Arc<ServerConfig> {
        self.node.gateway_tls()
    }

    async fn respond(&self, request: Request<Incoming>, arrival: Arrival, admission: Result<(), Error>) -> Response {
        let started = Instant::now();
        let (head, body) = request.into_parts();
        let (headers, admission) = match Headers::read(&head.headers) {
            Ok(headers) => (headers, admission),
            Err(error) => (Headers::default(), admission.and(Err(error))),
        };
        let mut trace = Trace { activity_id: activity_id(headers.activity_id), operation: "unknown", credential: None };
        let keyring = self.keyrings.of(self.node.keys());

        let identified = admission.and_then(|()| {
            let route = Route::parse(&head.method, head.uri.path(), &headers);
            trace.operation = route.as_ref().map_or("unknown", |route| route.action.label());
            let now = headers::now().seconds();
            let credential = keyring.authenticate(head.method.as_str(), head.uri.path(), &headers, now)?;
            trace.credential = Some(credential);
            Ok((credential, route?))
        });
        let answer = match self.bodies.take(identified, &head.headers, body).await {
            Ok(((credential, route), body)) => {
                let (head, headers, keyring, body) = (&head, &headers, &*keyring, &body.bytes);
                self.answer(&Admitted { head, arrival, headers, keyring, credential, route, body }).await
            }
            Err(refusal) => refusal.into(),
        };
        self.record(&head, arrival, &trace, &answer, started.elapsed());
        let mut response = answer.into_response(trace.activity_id);
        if trace.credential.is_none() {
            response.extensions_mut().insert(Stranger);
        }
        response
    }
}

impl Gateway {
    pub fn new(node: NodeHandle, options: Options, limits: &Limits) -> Gateway {
        let keyrings = Keyrings::new(node.keys());
        Gateway {
            node,
            options,
            bodies: Bodies::new(limits),
            keyrings,
            freshness: Freshness::default(),
            warned_in_second: 0.into(),
        }
    }

    /// Nothing is called missing or gone until the catalog's leader has confirmed it.
    async fn answer(&self, request: &Admitted<'_>) -> Answer {
        let action = request.route.action;
        let reads_catalog = matches!(action, Action::Resource(_) | Action::Data(Data::Ranges)) && !action.is_write();
        let mut is_fresh = reads_catalog && Box::pin(self.freshness.attempt(&self.node)).await;
        let mut reroutes = 0;
        loop {
            let Some(catalog) = self.node.catalog() else {
                return Error::unavailable("This node has not joined an account yet.").into();
            };
            let doubt = match self.attempt(request, &catalog, is_fresh).await {
                Ok(mut answer) if reads_catalog => {
                    answer.set(SCHEMA_CONFIRMED, is_fresh.to_string());
                    return answer;
                }
                Ok(answer) => return answer,
                Err(Stop::Refused(refusal)) => return refusal.into(),
                Err(Stop::Doubtful(doubt)) => doubt,
            };
            // A 410 comes from a partition, which may know of a change later than the one that was just fetched.
            if (is_fresh && doubt.status != 410) || reroutes == REROUTES_MAX {
                return doubt.into();
            }
            reroutes += 1;
            if doubt.status == 410 && self.node.catalog().is_some_and(|newest| newest.version() > catalog.version()) {
                continue;
            }
            if let Err(cause) = Box::pin(self.freshness.insist(&self.node)).await {
                return unconfirmed(&doubt, cause).into();
            }
            is_fresh = true;
        }
    }

    async fn attempt(&self, request: &Admitted<'_>, catalog: &Catalog, is_fresh: bool) -> Result<Answer, Stop> {
        let Admitted { headers, keyring, credential, ref route, body, .. } = *request;
        let confinement = auth::authorize(credential, route, headers, catalog.schema())?;
        let exchange =
            Exchange { node: &self.node, catalog, is_fresh, keyring, credential, route, headers, body, confinement };
        match route.action {
            Action::Data(action) => data::answer(&exchange, action).await,
            Action::Resource(verb) => Box::pin(resources::answer(&exchange, verb)).await,
            Action::ReadIdentity => Ok(Box::pin(account::identity(&self.node)).await?.into()),
            Action::ReadAccount => {
                let door = account::Door::of(request.head, headers, request.arrival);
                Ok(account::read(&exchange, door.filter(|_| self.options.advertise_request_host)).into())
            }
        }
    }

    /// Once a second, because an outage fails every request for one reason.
    fn may_warn(&self) -> bool {
        let second = headers::now().seconds();
        self.warned_in_second.swap(second, Ordering::Relaxed) != second
    }

    fn record(&self, head: &Parts, arrival: Arrival, trace: &Trace, answer: &Answer, elapsed: Duration) {
        let (status, substatus, charge) = (answer.reply.status, answer.substatus(), answer.reply.charge);
        let (container, level, operation) = (answer.container, answer.level, trace.operation);
        self.node.record_request(RequestSample { container, operation, level, status, substatus, charge, elapsed });

        let activity_id = || trace.activity_id.to_str().unwrap_or_default();
        if let Some(error) = answer.reply.error.as_ref().filter(|error| error.status >= 500 && self.may_warn()) {
            tracing::warn!(activity_id = activity_id(), operation, status, cause = error.message, "a request failed");
        }
        tracing::info!(
            target: "audit",
            activity_id = activity_id(),
            operation,
            method = head.method.as_str(),
            path = head.uri.path(),
            status,
            substatus,
            charge = charge as f64 / 100.0,
            elapsed_ms = elapsed.as_secs_f64() * 1000.0,
            credential = trace.credential.map(tracing::field::display),
            client = %arrival.client,
        );
    }
}

/// The client's own id, if it is a GUID, so that its log and the node's can be matched.
pub fn activity_id(given: Option<&str>) -> HeaderValue {
    let given = given.and_then(|id| uuid::Uuid::try_parse(id).ok());
    let id = given.unwrap_or_else(|| uuid::Builder::from_random_bytes(rand::random()).into_uuid());
    HeaderValue::from_str(id.hyphenated().encode_lower(&mut [0; 36])).expect("a GUID is a header value")
}

fn unconfirmed(doubt: &Error, cause: Error) -> Error {
    if cause.status == 429 {
        return cause;
    }
    Error::unavailable(format!(
        "This node cannot reach the account's catalog, so its own copy may be out of date. By that copy: {doubt}"
    ))
}
