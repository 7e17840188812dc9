//! Founding an account's catalog exactly once.
//!
//! A node never founds anything by itself, for it cannot tell a new account from a lost disk. Only when every node
//! reports an empty disk are their disk ids recorded, once, somewhere that lasts as long as the volumes. That record is
//! then handed to the nodes, and only the disks that it names can act on it.

use std::time::Duration;

use futures::future::join_all;
use orrery_model::account::{CatalogId, DesiredAccount, DesiredNode, Founding, NodeIdentity};

use crate::{AdminClient, AdminError, Credentials};

const NODE_TIMEOUT: Duration = Duration::from_secs(5);

/// Where the founding is kept: a Kubernetes object for the operator, a file for `orrery dev`.
pub trait FoundingRecord: Sync {
    fn load(&self) -> impl Future<Output = Result<Option<Founding>, String>> + Send;

    /// Stores `founding` durably unless there is a record already, and returns the one that stands.
    fn create(&self, founding: &Founding) -> impl Future<Output = Result<Founding, String>> + Send;
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Bootstrap {
    /// At least one node holds the catalog, and every founder that answered has been told.
    Founded(CatalogId),
    /// Another pass is needed, for the reason given.
    Waiting(String),
    /// No pass will succeed until a person acts as the sentence says.
    Lost(String),
    /// The same, but the fault is one node's, and the others may hold the account.
    Foreign(String),
}

#[derive(Debug, thiserror::Error)]
pub enum BootstrapError {
    #[error("cannot keep the record of the account's founding: {0}")]
    Record(String),
    #[error(transparent)]
    Admin(#[from] AdminError),
}

/// One pass, which can be repeated at any time and cut short at any point.
pub async fn bootstrap(
    account: &DesiredAccount,
    credentials: &Credentials,
    record: &impl FoundingRecord,
) -> Result<Bootstrap, BootstrapError> {
    let members = account.regions.iter().flat_map(|region| &region.nodes).chain(&account.witness);
    let nodes = members
        .map(|node| Ok((node, AdminClient::new(&node.address, credentials)?.with_timeout(NODE_TIMEOUT))))
        .collect::<Result<Vec<_>, AdminError>>()?;
    run(account, &nodes, record).await
}

/// The part of the admin API that founding uses.
trait Founder: Sync {
    fn identity(&self) -> impl Future<Output = Result<NodeIdentity, AdminError>> + Send;
    fn found(&self, founding: &Founding) -> impl Future<Output = Result<(), AdminError>> + Send;
}

impl Founder for AdminClient {
    async fn identity(&self) -> Result<NodeIdentity, AdminError> {
        AdminClient::identity(self).await
    }

    async fn found(&self, founding: &Founding) -> Result<(), AdminError> {
        AdminClient::found(self, founding).await
    }
}

async fn run(
    account: &DesiredAccount,
    nodes: &[(&DesiredNode, impl Founder)],
    record: &impl FoundingRecord,
) -> Result<Bootstrap, BootstrapError> {
    let (mut heard, mut silence) = (Vec::new(), None);
    let identities = join_all(nodes.iter().map(|(_, client)| client.identity()).collect::<Vec<_>>()).await;
    for ((node, client), identity) in nodes.iter().zip(identities) {
        let reason = match identity {
            Ok(identity) if identity.name == node.name => {
                heard.push((identity, client));
                continue;
            }
            Ok(identity) => format!("{} answers at its address", identity.name),
            Err(error) => error.to_string(),
        };
        silence.get_or_insert(format!("waiting for {}: {reason}", node.name));
    }
    let held = heard.iter().find_map(|(identity, _)| identity.catalog);

    let founding = match (record.load().await.map_err(BootstrapError::Record)?, held, &silence) {
        (Some(founding), ..) => founding,
        // The volumes have outlived the record. What they hold stands.
        (None, Some(catalog), _) => return Ok(Bootstrap::Founded(catalog)),
        (None, None, Some(reason)) => return Ok(Bootstrap::Waiting(reason.clone())),
        (None, None, None) => {
            let disks = heard.iter().map(|(identity, _)| (identity.name.clone(), identity.disk)).collect();
            let founding = Founding { catalog: CatalogId(rand::random()), account: account.clone(), disks };
            record.create(&founding).await.map_err(BootstrapError::Record)?
        }
    };

    let is_foreign = |identity: &NodeIdentity| identity.catalog.is_some_and(|catalog| catalog != founding.catalog);
    if let Some((stranger, _)) = heard.iter().find(|(identity, _)| is_foreign(identity)) {
        return Ok(Bootstrap::Foreign(format!(
            "{} holds the data of another account of this name: give it its own volume back, or an empty one",
            stranger.name
        )));
    }

    let mut calls = Vec::new();
    for (identity, client) in &heard {
        if identity.catalog.is_none() && founding.disks.contains(&(identity.name.clone(), identity.disk)) {
            calls.push(client.found(&founding));
        }
    }
    let told = join_all(calls).await;
    Ok(if let Some(error) = told.iter().find_map(|outcome| outcome.as_ref().err()) {
        Bootstrap::Waiting(format!("founding the catalog: {error}"))
    } else if held.is_some() || !told.is_empty() {
        Bootstrap::Founded(founding.catalog)
    } else if let Some(reason) = silence {
        Bootstrap::Waiting(reason)
    } else {
        Bootstrap::Lost(
            "the account was founded, but every node now has an empty disk: restore the volumes, or delete the record \
             of its founding to start again with no data"
                .into(),
        )
    })
}

#[cfg(test)]
mod tests {
    use std::sync::Mutex;

    use orrery_model::account::DiskId;

    use super::*;

    /// `None` is a node that is down.
    struct FakeNode(Mutex<Option<NodeIdentity>>);

    impl Founder for &FakeNode {
        async fn identity(&self) -> Result<NodeIdentity, AdminError> {
            let down = AdminError::Unreachable { address: "nowhere".into(), cause: "down".into() };
            self.0.lock().unwrap().clone().ok_or(down)
        }

        async fn found(&self, founding: &Founding) -> Result<(), AdminError> {
            self.0.lock().unwrap().as_mut().unwrap().catalog = Some(founding.catalog);
            Ok(())
        }
    }

    #[derive(Default)]
    struct FakeRecord(Mutex<Option<Founding>>);

    impl FoundingRecord for FakeRecord {
        async fn load(&self) -> Result<Option<Founding>, String> {
            Ok(self.0.lock().unwrap().clone())
        }

        async fn create(&self, founding: &Founding) -> Result<Founding, String> {
            Ok(self.0.lock().unwrap().get_or_insert_with(|| founding.clone()).clone())
        }
    }

    struct World {
        nodes: [FakeNode; 3],
        record: FakeRecord,
    }

    impl World {
        fn empty() -> World {
            let world = World { nodes: [(); 3].map(|()| FakeNode(Mutex::new(None))), record: FakeRecord::default() };
            (0..3).for_each(|index| world.wipe(index));
            world
        }

        async fn founded() -> (World, CatalogId) {
            let world = World::empty();
            let Bootstrap::Founded(catalog) = world.pass().await else { panic!("not founded") };
            (world, catalog)
        }

        fn wipe(&self, index: usize) {
            let identity = NodeIdentity { name: format!("n{index}"), disk: DiskId(rand::random()), catalog: None };
            *self.nodes[index].0.lock().unwrap() = Some(identity);
        }

        fn stop(&self, index: usize) {
            *self.nodes[index].0.lock().unwrap() = None;
        }

        fn catalogs(&self) -> [Option<CatalogId>; 3] {
            self.nodes.each_ref().map(|node| node.0.lock().unwrap().as_ref().and_then(|identity| identity.catalog))
        }

        async fn pass(&self) -> Bootstrap {
            let desired = [0, 1, 2].map(|index| DesiredNode { name: format!("n{index}"), address: String::new() });
            let nodes: Vec<_> = desired.iter().zip(&self.nodes).collect();
            run(&DesiredAccount::default(), &nodes, &self.record).await.unwrap()
        }
    }

    #[tokio::test]
    async fn nothing_is_recorded_until_every_node_has_answered() {
        let world = World::empty();
        world.stop(2);
        assert!(matches!(world.pass().await, Bootstrap::Waiting(reason) if reason.contains("n2")));
        assert_eq!(world.record.load().await, Ok(None));

        world.wipe(2);
        let Bootstrap::Founded(catalog) = world.pass().await else { panic!("not founded") };
        assert_eq!(world.catalogs(), [Some(catalog); 3]);
    }

    #[tokio::test]
    async fn a_founder_that_was_not_told_is_told_on_the_next_pass() {
        let (world, catalog) = World::founded().await;
        world.nodes[1].0.lock().unwrap().as_mut().unwrap().catalog = None;
        assert_eq!(world.pass().await, Bootstrap::Founded(catalog));
        assert_eq!(world.catalogs(), [Some(catalog); 3]);
    }

    #[tokio::test]
    async fn a_wiped_node_that_is_alone_founds_nothing() {
        let (world, _) = World::founded().await;
        world.wipe(0);
        world.stop(1);
        world.stop(2);
        assert!(matches!(world.pass().await, Bootstrap::Waiting(_)));
        assert_eq!(world.catalogs(), [None; 3]);
    }

    #[tokio::test]
    async fn losing_every_disk_does_not_quietly_start_an_empty_account() {
        let (world, _) = World::founded().await;
        (0..3).for_each(|index| world.wipe(index));
        assert!(matches!(world.pass().await, Bootstrap::Lost(_)));
        assert_eq!(world.catalogs(), [None; 3]);
    }

    #[tokio::test]
    async fn volumes_that_outlive_the_record_are_adopted() {
        let (world, catalog) = World::founded().await;
        *world.record.0.lock().unwrap() = None;
        world.wipe(0);
        assert_eq!(world.pass().await, Bootstrap::Founded(catalog));
        assert_eq!(world.catalogs(), [None, Some(catalog), Some(catalog)]);
    }

    #[tokio::test]
    async fn a_volume_of_another_catalog_is_named() {
        let (world, catalog) = World::founded().await;
        world.nodes[2].0.lock().unwrap().as_mut().unwrap().catalog = Some(CatalogId(!catalog.0));
        assert!(matches!(world.pass().await, Bootstrap::Foreign(reason) if reason.starts_with("n2 ")));
    }
}
