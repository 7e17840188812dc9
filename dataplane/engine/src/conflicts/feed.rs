//! The conflicts feed as SDKs and the drainer see it.

use orrery_model::document::Document;
use orrery_model::item::ChangeKind;
use orrery_model::request::{Drained, Page, Scope};
use orrery_model::rid::Child;
use orrery_model::{Conflict, Error, Reply, Rid};
use orrery_store::{View, conflicts};
use serde_json::json;

use crate::charge;
use crate::context::Context;
use crate::item::{self, Step, Verb};
use crate::list::Rows;
use crate::outcome::{Attempt, Outcome};
use crate::transaction::Transaction;

/// The continuation is the rid of the next entry.
pub(crate) fn list(context: &Context<'_>, view: &dyn View, scope: &Scope, page: &Page) -> Attempt<Reply> {
    let container = context.container.id;
    let decode =
        |token: &String| Rid::parse_child(token, container, Child::Conflict).ok_or_else(Error::bad_continuation);
    let first = page.continuation.as_ref().map_or(Ok(0), decode)?;
    let mut rows = Rows::new(page.items_max);
    for conflict in conflicts::read_from(view, first) {
        let conflict = conflict?;
        if scope.contains(&conflict.key) {
            let entry = render(context, &conflict);
            if !rows.has_room(1, entry.len()) {
                return Ok(rows.into_reply(Some(Rid::conflict(container, conflict.rid).to_string())));
            }
            rows.push(entry.as_bytes());
        }
    }
    Ok(rows.into_reply(None))
}

pub(crate) fn read(context: &Context<'_>, view: &dyn View, scope: &Scope, rid: u64) -> Attempt<Reply> {
    let conflict = find(view, scope, rid)?;
    let entry = render(context, &conflict);
    Ok(Reply {
        etag: Some(conflict.etag.to_string()),
        charge: charge::read(entry.as_bytes()),
        ..Reply::new(200, entry)
    })
}

pub(crate) fn delete(view: &dyn View, scope: &Scope, rid: u64) -> Attempt<Outcome> {
    let charge = charge::insert(&find(view, scope, rid)?.version.body);
    Ok(Outcome { removed_conflicts: vec![rid], ..Reply { charge, ..Reply::new(204, "") }.into() })
}

/// The entry goes in the same transaction as the item changes, and must still be there, so it is applied only once.
pub(crate) fn drain(
    mut transaction: Transaction<'_>,
    rid: u64,
    committed_etag: Option<&str>,
    drained: &Drained,
) -> Attempt<Outcome> {
    let conflict = find(transaction.base(), &Scope::Key(transaction.key.clone()), rid)?;
    let id = &conflict.item_id;
    let present_etag = transaction.slot(id)?.live().map(|item| item.etag.to_string());
    if present_etag.as_deref() != committed_etag {
        return Err(Error::new(412, format!("The item {id:?} has changed since the drainer read it.")).into());
    }
    let step = match drained {
        Drained::Store(body) if Document::parse(body)?.id() != id => {
            return Err(Error::bad_request(format!("The merged item must keep the id {id:?}.")).into());
        }
        Drained::Store(body) => Some(Step::new(Verb::Upsert, id, body)),
        Drained::Delete if present_etag.is_some() => Some(Step::new(Verb::Delete, id, &[])),
        Drained::Delete | Drained::KeepCommitted => None,
    };
    let mut charge = charge::insert(&conflict.version.body);
    if let Some(step) = step {
        charge += item::apply(&mut transaction, step)?.charge;
    }
    Ok(Outcome { removed_conflicts: vec![rid], ..transaction.commit(Reply { charge, ..Reply::new(204, "") }) })
}

fn find(view: &dyn View, scope: &Scope, rid: u64) -> Attempt<Conflict> {
    let conflict = conflicts::get(view, rid)?.filter(|conflict| scope.contains(&conflict.key));
    Ok(conflict.ok_or_else(|| Error::not_found("The conflicts feed has no such entry for this partition key."))?)
}

/// `_epk` is Orrery's addition. The drainer needs it, since a key with a missing level can be named in two ways.
pub(crate) fn render(context: &Context<'_>, conflict: &Conflict) -> String {
    let rid = Rid::conflict(context.container.id, conflict.rid);
    let entry = json!({
        "id": rid.to_string(),
        "resourceType": "document",
        "operationType": match conflict.kind {
            ChangeKind::Create => "create",
            ChangeKind::Replace => "replace",
            ChangeKind::Delete => "delete",
        },
        "resourceId": Rid::item(context.container.id, conflict.version.rid).to_string(),
        "content": String::from_utf8_lossy(&conflict.version.body),
        "conflict_lsn": conflict.lsn.0,
        "_rid": rid.to_string(),
        "_self": rid.self_link().to_string(),
        "_etag": conflict.etag.to_string(),
        "_epk": conflict.key.to_string(),
        "_ts": conflict.detected.seconds(),
    });
    entry.to_string()
}
