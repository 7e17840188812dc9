//! The operations on one item. Requests, batches, scripts and the drainer all come through [`apply`].

use orrery_model::document::Document;
use orrery_model::patch::{Patch, Path};
use orrery_model::request::{ItemOperation, Scope};
use orrery_model::{Error, Item, Reply, path};
use orrery_query::Condition;
use orrery_store::{Direction, Table, items};

use crate::charge;
use crate::outcome::{Attempt, Outcome};
use crate::transaction::{Slot, Transaction};

/// One round of deleting a logical partition.
const DELETED_ITEMS_MAX: usize = 500;
const DELETED_BYTES_MAX: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verb {
    Read,
    Create,
    Upsert,
    Replace,
    Patch,
    Delete,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Step<'a> {
    pub verb: Verb,
    /// Unused by a create or an upsert, whose body has the id.
    pub id: &'a str,
    pub body: &'a [u8],
    pub if_match: Option<&'a str>,
    pub if_none_match: Option<&'a str>,
}

impl<'a> Step<'a> {
    pub fn new(verb: Verb, id: &'a str, body: &'a [u8]) -> Step<'a> {
        Step { verb, id, body, if_match: None, if_none_match: None }
    }

    #[must_use]
    pub fn if_match(self, etag: &'a Option<String>) -> Step<'a> {
        Step { if_match: etag.as_deref(), ..self }
    }

    #[must_use]
    pub fn if_none_match(self, etag: &'a Option<String>) -> Step<'a> {
        Step { if_none_match: etag.as_deref(), ..self }
    }

    fn check_etags(&self, item: &Item) -> Result<(), Error> {
        if self.if_match.is_some_and(|etag| !item.etag.matches(etag)) {
            return Err(Error::new(412, "The item has changed: its etag is not the one that If-Match names."));
        }
        if self.if_none_match.is_some_and(|etag| item.etag.matches(etag)) {
            return Err(Error::new(412, "The item exists with an etag that If-None-Match excludes."));
        }
        Ok(())
    }
}

impl<'a> From<&'a ItemOperation> for Step<'a> {
    fn from(operation: &'a ItemOperation) -> Step<'a> {
        match operation {
            ItemOperation::Read { id, if_none_match } => Step::new(Verb::Read, id, &[]).if_none_match(if_none_match),
            ItemOperation::Create { body } => Step::new(Verb::Create, "", body),
            ItemOperation::Upsert { body, if_match, if_none_match } => {
                Step::new(Verb::Upsert, "", body).if_match(if_match).if_none_match(if_none_match)
            }
            ItemOperation::Replace { id, body, if_match } => Step::new(Verb::Replace, id, body).if_match(if_match),
            ItemOperation::Patch { id, body, if_match } => Step::new(Verb::Patch, id, body).if_match(if_match),
            ItemOperation::Delete { id, if_match } => Step::new(Verb::Delete, id, &[]).if_match(if_match),
        }
    }
}

/// A step that is refused leaves the transaction as it was.
pub(crate) fn apply(transaction: &mut Transaction<'_>, step: Step<'_>) -> Attempt<Reply> {
    match step.verb {
        Verb::Read => read(transaction, step),
        Verb::Create | Verb::Upsert => create_or_upsert(transaction, step),
        Verb::Replace => replace(transaction, step),
        Verb::Patch => patch(transaction, step),
        Verb::Delete => delete(transaction, step),
    }
}

fn read(transaction: &Transaction<'_>, step: Step<'_>) -> Attempt<Reply> {
    let slot = transaction.slot(step.id)?;
    let item = slot.existing()?;
    Step { if_none_match: None, ..step }.check_etags(item)?;
    if step.if_none_match.is_some_and(|etag| item.etag.matches(etag)) {
        return Ok(Reply { etag: Some(item.etag.to_string()), charge: charge::LOOKUP, ..Reply::new(304, "") });
    }
    Ok(reply_with(200, item, charge::read(&item.body)))
}

fn create_or_upsert(transaction: &mut Transaction<'_>, step: Step<'_>) -> Attempt<Reply> {
    let document = Document::parse(step.body)?;
    let slot = transaction.slot(document.id())?;
    let written = Written::new(transaction, &slot, document)?;
    match slot.live() {
        Some(_) if step.verb == Verb::Create => return Err(id_is_taken(&slot).into()),
        Some(item) => step.check_etags(item)?,
        None => {}
    }
    written.store(transaction, slot, None)
}

fn replace(transaction: &mut Transaction<'_>, step: Step<'_>) -> Attempt<Reply> {
    let document = Document::parse(step.body)?;
    let slot = transaction.slot(step.id)?;
    step.check_etags(slot.existing()?)?;
    if document.id() == slot.id {
        return Written::new(transaction, &slot, document)?.store(transaction, slot, None);
    }

    // As on Azure, a replace can give an item another id. To other regions that is a delete and a create.
    let target = transaction.slot(document.id())?;
    let Written { version, indexing_charge } = Written::new(transaction, &target, document)?;
    if target.live().is_some() {
        return Err(id_is_taken(&target).into());
    }
    transaction.admit(&slot, &version)?;
    let reply = reply_with(200, &version, charge::replace(&version.body) + indexing_charge);
    transaction.set(slot, None, None);
    transaction.set(target, Some(version), None);
    Ok(reply)
}

fn patch(transaction: &mut Transaction<'_>, step: Step<'_>) -> Attempt<Reply> {
    let patch = Patch::parse(step.body)?;
    for key_path in &transaction.context.container.settings.partition_key.paths {
        if patch.paths().any(|patched| path::segments(key_path).eq(patched)) {
            return Err(Error::bad_request(format!("A patch cannot change the partition key {key_path}.")).into());
        }
    }
    let slot = transaction.slot(step.id)?;
    let item = slot.existing()?;
    step.check_etags(item)?;
    transaction.admit_patch(item)?;
    if let Some(condition) = &patch.condition
        && !Condition::parse(condition)?.matches(
            &item.body,
            &transaction.context.container.settings,
            transaction.context.now,
        )?
    {
        return Err(Error::new(412, "The item does not satisfy the patch's condition.").into());
    }
    let (text, touched) = patch.apply(text_of(item)?)?;
    let mut written = Written::new(transaction, &slot, Document::parse(text.as_bytes())?)?;
    written.version.lineage = item.lineage;
    written.store(transaction, slot, Some(touched))
}

fn delete(transaction: &mut Transaction<'_>, step: Step<'_>) -> Attempt<Reply> {
    let slot = transaction.slot(step.id)?;
    let item = slot.existing()?;
    step.check_etags(item)?;
    transaction.check_room(&slot, None)?;
    let reply = Reply { charge: charge::insert(&item.body), ..Reply::new(204, "") };
    transaction.set(slot, None, None);
    Ok(reply)
}

/// Deletes the next items of the logical partition.
pub(crate) fn delete_all(mut transaction: Transaction<'_>) -> Attempt<Outcome> {
    let range = Table::Item.scope(&Scope::Key(transaction.key.clone()));
    let mut reply = Reply { charge: charge::LOOKUP, ..Reply::new(200, "") };
    for (count, row) in transaction.base().scan(&range, Direction::Forward).enumerate() {
        if count == DELETED_ITEMS_MAX || transaction.bytes() >= DELETED_BYTES_MAX {
            reply.continuation = Some("more".into());
            break;
        }
        let slot = transaction.slot(&items::locate(&row?.0)?.1)?;
        // A tenth of a delete: Azure runs this in the background, on at most a tenth of the throughput.
        reply.charge += slot.live().map_or(0, |item| charge::insert(&item.body) / 10);
        transaction.set(slot, None, None);
    }
    Ok(transaction.commit(reply))
}

/// A version that is valid by itself, and has yet to be checked against the other items.
struct Written {
    version: Item,
    indexing_charge: u64,
}

impl Written {
    fn new(transaction: &Transaction<'_>, slot: &Slot, document: Document<'_>) -> Result<Written, Error> {
        let is_indexed = !transaction.context.container.settings.indexing.disabled;
        let indexing_charge = if is_indexed { charge::indexing(document.scalars()) } else { 0 };
        Ok(Written { version: transaction.version(slot, document)?, indexing_charge })
    }

    fn store(self, transaction: &mut Transaction<'_>, slot: Slot, touched: Option<Vec<Path>>) -> Attempt<Reply> {
        let Written { version, indexing_charge } = self;
        transaction.admit(&slot, &version)?;
        let reply = match slot.live() {
            Some(_) => reply_with(200, &version, charge::replace(&version.body) + indexing_charge),
            None => reply_with(201, &version, charge::insert(&version.body) + indexing_charge),
        };
        transaction.set(slot, Some(version), touched);
        Ok(reply)
    }
}

fn reply_with(status: u16, item: &Item, charge: u64) -> Reply {
    Reply { etag: Some(item.etag.to_string()), charge, ..Reply::new(status, item.body.clone()) }
}

fn id_is_taken(slot: &Slot) -> Error {
    Error::conflict(format!("An item with the id {:?} already exists in this logical partition.", slot.id))
}

pub(crate) fn text_of(item: &Item) -> Result<&str, Error> {
    str::from_utf8(&item.body)
        .map_err(|error| Error::internal(format!("The stored item is not UTF-8: {error}. Replace or delete it.")))
}
