//! The admin API, for the operator, `orrery dev` and the drainer.

use std::sync::Arc;

use bytes::Bytes;
use orrery_admin::proto::admin_server::Admin;
use orrery_admin::proto::answer::Outcome;
use orrery_admin::proto::{Answer, Empty, Payload};
use orrery_admin::{CopyState, DrainReport, HubPartition};
use orrery_model::schema::{Container, ContainerCopy};
use orrery_model::{Error, PartitionId};
use orrery_replication::{Call, Catalog, Range};
use orrery_store::codec;
use serde::de::DeserializeOwned;
use tonic::{Request, Response, Status};

use crate::{NodeHandle, reload, storage};

type Answered = Result<Response<Answer>, Status>;

pub struct AdminService(pub NodeHandle);

#[tonic::async_trait]
impl Admin for AdminService {
    async fn identity(&self, _: Request<Empty>) -> Answered {
        let identity = self.0.state().identity.load_full().ok_or_else(|| storage::waiting_for_room(self.0.parts()));
        Ok(answer(identity.map(|identity| codec::encode_json(&identity))))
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
        let (catalog, replicas) = (self.0.catalog(), self.0.replicas().await);
        let led = replicas.iter().filter_map(|replica| {
            let leading = replica.leading.as_ref().filter(|leading| leading.is_hub)?;
            let container = (**catalog.as_ref()?.schema().container(replica.partition.container)?).clone();
            Some(HubPartition { partition: replica.partition, container, conflict_depth: leading.conflict_depth })
        });
        Ok(answer(Ok(codec::encode_json(&led.collect::<Vec<_>>()))))
    }

    async fn copies(&self, _: Request<Empty>) -> Answered {
        let copies = self.0.catalog().map(|catalog| copies(&catalog)).unwrap_or_default();
        Ok(answer(Ok(codec::encode_json(&copies))))
    }

    async fn change_schema(&self, request: Request<Payload>) -> Answered {
        Ok(self.pass_on(parse(&request).map(Call::Schema)).await)
    }

    async fn item(&self, request: Request<Payload>) -> Answered {
        Ok(answer(match codec::decode(&request.get_ref().value) {
            Ok(request) => Ok(codec::encode(&self.0.call(Call::Item(request)).await)),
            Err(_) => Err(Error::bad_request("The request is not in the encoding of this node's release.")),
        }))
    }

    async fn survey(&self, _: Request<Empty>) -> Answered {
        Ok(self.pass_on(Ok(Call::Survey)).await)
    }

    async fn recover(&self, request: Request<Payload>) -> Answered {
        Ok(self.pass_on(parse(&request).map(Call::Recover)).await)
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

/// A partition that has no progress of its own goes on from that of the nearest one that it was split from.
fn copies(catalog: &Catalog) -> Vec<CopyState> {
    let state = |(target, copy): (&Arc<Container>, &ContainerCopy)| {
        let source = catalog.schema().source_of(copy).map(|source| Container::clone(source));
        let (mut source_partitions, mut source_ranges) = (Vec::new(), Vec::new());
        for container in source.iter().map(|source| source.id) {
            for Range { id, parents, keys } in catalog.ranges(container) {
                let mut lineage = parents.iter().chain([id]).rev();
                let progress = lineage.find_map(|&range| copy.progress(PartitionId { container, range }));
                let partition = PartitionId { container, range: *id };
                source_partitions.push((partition, progress.map(|progress| progress.within(keys))));
                source_ranges.push((partition, keys.clone()));
            }
        }
        let keys_of = |range: &Range| (PartitionId { container: target.id, range: range.id }, range.keys.clone());
        let target_partitions = catalog.ranges(target.id).into_iter().map(keys_of).collect();
        let (target, source_name) = (Container::clone(target), copy.source.clone());
        CopyState { target, target_partitions, source_name, source, source_partitions, source_ranges }
    };
    catalog.schema().copies().map(state).collect()
}

fn parse<T: DeserializeOwned>(request: &Request<Payload>) -> Result<T, Error> {
    serde_json::from_slice(&request.get_ref().value)
        .map_err(|error| Error::bad_request(format!("This node's release cannot read the request: {error}")))
}

fn answer(outcome: Result<Bytes, Error>) -> Response<Answer> {
    let outcome = outcome.map_or_else(|error| Outcome::Refusal(codec::encode_json(&error)), Outcome::Value);
    Response::new(Answer { outcome: Some(outcome) })
}
