//! One partition's conflicts feed and items, through the node's admin port.

use orrery_admin::items::{self, Stored};
use orrery_admin::{AdminClient, DrainReport};
use orrery_model::request::{Drained, Page, Scope};
use orrery_model::rid::Child;
use orrery_model::schema::Container;
use orrery_model::{Epk, EpkRange, Error, Operation, PartitionId, Reply, Rid, changes};
use serde::Deserialize;

const PAGE_ENTRIES: u32 = 1000;

pub struct Feed {
    pub node: AdminClient,
    pub partition: PartitionId,
    pub container: Container,
}

#[derive(Clone, Debug)]
pub struct Entry {
    /// As SDKs know it.
    pub id: String,
    pub rid: u64,
    pub key: Epk,
    pub item_id: String,
    /// `create`, `replace` or `delete`.
    pub operation: String,
    /// JSON. `None` for a delete.
    pub conflicting: Option<String>,
}

/// An entry as the REST protocol has it.
#[derive(Deserialize)]
struct Listed {
    id: String,
    #[serde(rename = "operationType")]
    operation: String,
    content: String,
    #[serde(rename = "_epk")]
    key: String,
}

impl Feed {
    pub async fn page(&self, continuation: Option<String>) -> Result<(Vec<Entry>, Option<String>), Error> {
        let page = Page { items_max: Some(PAGE_ENTRIES), continuation };
        let reply = self.call(Scope::Range(EpkRange::ALL), Operation::ListConflicts(page)).await?;
        let listed = serde_json::from_slice::<Vec<Listed>>(&reply.body).ok();
        let entries = listed.and_then(|listed| listed.into_iter().map(|listed| self.entry(listed)).collect());
        Ok((entries.ok_or_else(items::unreadable)?, reply.continuation))
    }

    fn entry(&self, Listed { id, operation, content, key }: Listed) -> Option<Entry> {
        let item_id = changes::id_of(&content)?.into_owned();
        Some(Entry {
            rid: Rid::parse_child(&id, self.container.id, Child::Conflict)?,
            id,
            key: Epk::from_hex(&key).ok()?,
            item_id,
            conflicting: (operation != "delete").then_some(content),
            operation,
        })
    }

    pub async fn committed(&self, entry: &Entry) -> Result<Option<Stored>, Error> {
        items::read(&self.node, self.partition, &entry.key, &entry.item_id).await
    }

    /// 404 when the entry is gone, and 412 when the item is no longer the one that was merged.
    pub async fn commit(&self, entry: &Entry, committed: Option<Stored>, outcome: Drained) -> Result<(), Error> {
        let committed_etag = committed.map(|committed| committed.etag);
        let drain = Operation::DrainConflict { rid: entry.rid, committed_etag, outcome };
        self.call(Scope::Key(entry.key.clone()), drain).await.map(drop)
    }

    /// Only metrics depend on it, so a report that is lost is not sent again.
    pub async fn report(&self, failure: Option<String>) {
        let _ = self.node.report_drain(&DrainReport { container: self.container.id, failure }).await;
    }

    async fn call(&self, scope: Scope, operation: Operation) -> Result<Reply, Error> {
        items::call(&self.node, self.partition, scope, operation).await
    }
}

/// What a script or a webhook has answered. The node refuses whatever is neither null nor a valid item.
pub fn merged_item(json: Vec<u8>) -> Drained {
    if json.trim_ascii() == b"null" { Drained::Delete } else { Drained::Store(json.into()) }
}
