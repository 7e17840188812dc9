//! The admin API, for the operator, `orrery dev` and the drainer.

use bytes::Bytes;
use orrery_admin::proto::admin_server::Admin;
use orrery_admin::proto::answer::Outcome;
use orrery_admin::proto::{Answer, Empty, Payload};
use orrery_admin::{DrainReport, HubPartition};
use orrery_model::Error;
use orrery_replication::Call;
use orrery_store::codec;
use serde::de::DeserializeOwned;
use tonic::{Request, Response, Status};

use crate::{NodeHandle, reload};

type Answered = Result<Response<Answer>, Status>;

pub struct AdminService(pub NodeHandle);

#[tonic::async_trait]
impl Admin for AdminService {
    async fn identity(&self, _: Request<Empty>) -> Answered {
        Ok(answer(Ok(codec::encode_json(&**self.0.state().identity.load()))))
    }

    async fn found(&self, request: Request<Payload>) -> Answered {
        Ok(self.pass_on(parse(&request).map(Call::Found)).await)
    }

    async fn desire(&self, request: Request<Payload>) -> Answered {
        Ok(self.pass_on(parse(&request).map(Call::Desire)).await)
    }

    async fn status(&self, _: Request<Empty>) -> Answered {
        Ok(self.pass_on(Ok(Call::Status)).await)
    }

    async fn retire(&self, _: Request<Empty>) -> Answered {
        Ok(self.pass_on(Ok(Call::Retire)).await)
    }

    async fn reload(&self, _: Request<Empty>) -> Answered {
        let reloaded = reload::control(&self.0).and(reload::secrets(&self.0));
        Ok(answer(reloaded.map(|()| Bytes::new()).map_err(|error| Error::bad_request(error.to_string()))))
    }

    async fn hub_partitions(&self, _: Request<Empty>) -> Answered {
        let (catalog, status) = (self.0.catalog(), self.0.status());
        let led = status.replicas.iter().filter_map(|replica| {
            let leading = replica.leading.as_ref().filter(|leading| leading.is_hub)?;
            let container = (**catalog.as_ref()?.schema().container(replica.partition.container)?).clone();
            Some(HubPartition { partition: replica.partition, container, conflict_depth: leading.conflict_depth })
        });
        Ok(answer(Ok(codec::encode_json(&led.collect::<Vec<_>>()))))
    }

    async fn item(&self, request: Request<Payload>) -> Answered {
        Ok(answer(match codec::decode(&request.get_ref().value) {
            Ok(request) => Ok(codec::encode(&self.0.call(Call::Item(request)).await)),
            Err(_) => Err(Error::bad_request("The request is not in the encoding of this node's release.")),
        }))
    }

    async fn report_drain(&self, request: Request<Payload>) -> Answered {
        let report = parse::<DrainReport>(&request).inspect(|report| self.0.metrics().record_drain(report));
        Ok(answer(report.map(|_| Bytes::new())))
    }
}

impl AdminService {
    async fn pass_on(&self, call: Result<Call, Error>) -> Response<Answer> {
        let reply = match call {
            Ok(call) => self.0.call_unadmitted(call).await,
            Err(error) => error.into(),
        };
        answer(reply.error.map_or(Ok(reply.body), Err))
    }
}

fn parse<T: DeserializeOwned>(request: &Request<Payload>) -> Result<T, Error> {
    serde_json::from_slice(&request.get_ref().value)
        .map_err(|error| Error::bad_request(format!("This node's release cannot read the request: {error}")))
}

fn answer(outcome: Result<Bytes, Error>) -> Response<Answer> {
    let outcome = outcome.map_or_else(|error| Outcome::Refusal(codec::encode_json(&error)), Outcome::Value);
    Response::new(Answer { outcome: Some(outcome) })
}
