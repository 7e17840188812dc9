//! Takes an HTTP request through the gateway, and makes the response.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderName, Request};
use hyper::body::Incoming;
use orrery_gateway::{Action, Exchange, Gateway, Record, Stop};
use orrery_model::Error;
use rustls::ServerConfig;

use crate::answer::{Answer, activity_id};
use crate::authentication::authenticate;
use crate::headers::Headers;
use crate::server::{Arrival, Bodies, Handler, Handover, Response, Stranger, certificate};
use crate::{Options, account, data, resources, route};

/// Our own, on a read of the schema: whether the catalog's leader has confirmed the copy that it was answered from.
const SCHEMA_CONFIRMED: HeaderName = HeaderName::from_static("x-orrery-schema-confirmed");

pub struct Rest {
    pub gateway: Arc<Gateway>,
    pub options: Options,
    pub bodies: Bodies,
    pub handover: Option<Handover>,
}

impl Handler for Rest {
    fn tls(&self) -> Arc<ServerConfig> {
        self.gateway.node().gateway_tls()
    }

    fn handover(&self) -> Option<&Handover> {
        self.handover.as_ref()
    }

    async fn respond(&self, request: Request<Incoming>, arrival: Arrival, admission: Result<(), Error>) -> Response {
        let handover = self.handover.as_ref().filter(|_| arrival.is_handed_over && admission.is_ok());
        if let Some(response) = handover.and_then(|handover| certificate(&request, &handover.authority_pem)) {
            return response;
        }
        let started = Instant::now();
        let (head, body) = request.into_parts();
        let (headers, admission) = match Headers::read(&head.headers) {
            Ok(headers) => (headers, admission),
            Err(error) => (Headers::default(), admission.and(Err(error))),
        };
        let (method, path, keyring) = (head.method.as_str(), head.uri.path(), self.gateway.keyring());
        // What becomes known of the request is recorded, however far it comes.
        let (mut operation, mut credential) = ("unknown", None);
        let identified = admission.and_then(|()| {
            let target = route::parse(&head.method, path, &headers);
            operation = target.as_ref().map_or(operation, |target| target.action.label());
            let sender = authenticate(&keyring, method, path, &headers, orrery_gateway::now().seconds())?;
            credential = Some(sender);
            Ok((sender, target?))
        });
        let outcome = match self.bodies.take(identified, &head.headers, body).await {
            Ok(((sender, target), body)) => {
                let request =
                    Admitted { options: self.options, head: &head, arrival, headers: &headers, body: &body.bytes };
                self.gateway.dispatch(&keyring, sender, &target, &request).await
            }
            Err(refusal) => Err(refusal),
        };

        let (answer, id) = (outcome.unwrap_or_else(Answer::from), activity_id(headers.activity_id));
        let Answer { ref reply, container, level, .. } = answer;
        let (activity_id, client) = (id.to_str().unwrap_or_default(), arrival.client);
        let record = Record { activity_id, operation, method, path, client, credential, container, level, reply };
        self.gateway.record(&record, started.elapsed());
        let mut response = answer.into_response(id);
        if credential.is_none() {
            response.extensions_mut().insert(Stranger);
        }
        response
    }
}

/// A request whose sender is known and whose body has arrived.
struct Admitted<'a> {
    options: Options,
    head: &'a Parts,
    arrival: Arrival,
    headers: &'a Headers<'a>,
    body: &'a Bytes,
}

impl orrery_gateway::Request for Admitted<'_> {
    type Answer = Answer;

    async fn attempt(&self, exchange: &Exchange<'_>) -> Result<Answer, Stop> {
        let Admitted { options, head, arrival, headers, body } = *self;
        let mut answer = match exchange.target.action {
            Action::Data(action) => data::answer(exchange, headers, body, action).await?,
            Action::Resource(verb) => Box::pin(resources::answer(exchange, headers, body, verb)).await?,
            Action::ReadIdentity => Box::pin(account::identity(exchange)).await?.into(),
            Action::ReadAccount => {
                let origin = account::Origin::of(head, headers, arrival);
                account::read(exchange, origin.filter(|_| options.advertise_request_host)).into()
            }
        };
        if exchange.target.action.reads_catalog() {
            answer.set(SCHEMA_CONFIRMED, exchange.is_fresh.to_string());
        }
        Ok(answer)
    }
}
