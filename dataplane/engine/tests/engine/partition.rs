//! A partition that confirms every write at once, as the hub's only replica would.

use std::sync::Arc;

use bytes::Bytes;
use orrery_engine::{Context, Outcome};
use orrery_model::item::{IdCounters, IdGenerator};
use orrery_model::request::{ItemOperation, Page, Scope, Triggers};
use orrery_model::schema::{Container, DeclaredContainer, Schema};
use orrery_model::{Epk, EpkRange, Item, ItemChange, Lsn, Operation, RangeId, RegionId, Reply, Timestamp};
use orrery_store::derived::Derived;
use orrery_store::log::{self, Cause, Entry, Logged, Version};
use orrery_store::{Batch, Disk, MemoryDisk, Space, Staged, View, Writes, changes, codec, conflicts, items};
use serde_json::{Value, json};

const SPACE: Space = Space::State(1);
pub const START_SECONDS: u64 = 1_800_000_000;
pub const EVERYTHING: Scope = Scope::Range(EpkRange::ALL);

/// Its partition key is `/pk`, and requests go to the key `"a"` unless they say otherwise.
pub struct Partition {
    declared: DeclaredContainer,
    schema: Schema,
    pub container: Arc<Container>,
    pub derived: Derived,
    disk: MemoryDisk,
    ids: IdGenerator,
    pub now: Timestamp,
    pub lsn: Lsn,
    pub log_start: u64,
}

impl Partition {
    pub fn new() -> Partition {
        Partition::with(json!({}))
    }

    /// `fields` are those of the request that creates a container.
    pub fn with(fields: Value) -> Partition {
        let mut definition = json!({"id": "things", "partitionKey": {"paths": ["/pk"], "version": 2}});
        definition.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
        let declared = DeclaredContainer { database: "db".into(), definition, ..Default::default() };
        let mut schema = Schema::default();
        let container = declare(&mut schema, &declared);
        let partition = Partition {
            declared,
            schema,
            derived: Derived::new(&container),
            container,
            disk: MemoryDisk::default(),
            ids: IdGenerator::new(RegionId(1), RangeId(0), IdCounters::default()),
            now: Timestamp(START_SECONDS * 1_000_000),
            lsn: Lsn::new(1, 0),
            log_start: 1,
        };
        partition.write(|rows| partition.derived.adopt(rows, None).unwrap());
        partition
    }

    /// Changes one field of the container's definition, and leaves the derived tables to [`Self::upkeep`].
    pub fn redefine(&mut self, field: &str, value: Value) {
        self.declared.definition[field] = value;
        self.container = declare(&mut self.schema, &self.declared);
        let previous = std::mem::replace(&mut self.derived, Derived::new(&self.container));
        self.write(|rows| self.derived.adopt(rows, Some(&previous)).unwrap());
    }

    /// Says whether work remains.
    pub fn upkeep(&self) -> bool {
        self.write(|rows| self.derived.upkeep(rows, &mut <_>::default()).unwrap())
    }

    pub fn add_procedure(&mut self, id: &str, body: &str) {
        self.declared.stored_procedures.retain(|script| script["id"] != id);
        self.declared.stored_procedures.push(json!({"id": id, "body": body}));
        declare(&mut self.schema, &self.declared);
    }

    pub fn add_trigger(&mut self, id: &str, timing: &str, operation: &str, body: &str) {
        self.declared
            .triggers
            .push(json!({"id": id, "body": body, "triggerType": timing, "triggerOperation": operation}));
        declare(&mut self.schema, &self.declared);
    }

    pub fn wait(&mut self, seconds: u64) {
        self.now.0 += seconds * 1_000_000;
    }

    pub fn key(&self, value: &str) -> Epk {
        self.container.settings.partition_key.epk_of(&json!({"pk": value})).unwrap()
    }

    pub fn context(&self) -> Context<'_> {
        let Partition { container, derived, schema, ids, now, lsn, log_start, .. } = self;
        Context { container, derived, schema, ids, now: *now, lsn: *lsn, log_start: *log_start }
    }

    pub fn view(&self) -> Arc<dyn View> {
        self.disk.snapshot(SPACE)
    }

    pub fn write<T>(&self, stage: impl FnOnce(&mut Staged<'_>) -> T) -> T {
        let mut writes = Writes::default();
        let result = stage(&mut Staged::new(&*self.view(), &mut writes));
        let mut batch = Batch::default();
        writes.iter().for_each(|(key, value)| batch.set(SPACE, key.clone(), value.clone()));
        self.disk.write(batch).unwrap();
        result
    }

    /// Runs a request and keeps nothing.
    pub fn try_out(&self, scope: &Scope, operation: &Operation) -> Outcome {
        orrery_engine::run(&self.context(), &*self.view(), scope, operation).unwrap()
    }

    pub fn run_in(&mut self, scope: &Scope, operation: Operation) -> Reply {
        let Outcome { reply, changes, removed_conflicts } = self.try_out(scope, &operation);
        assert_eq!(reply.error.is_some(), reply.status >= 400, "{reply:?}");
        assert!(reply.error.is_none() || changes.is_empty(), "a refusal changed {changes:?}");
        self.write(|rows| removed_conflicts.into_iter().for_each(|rid| rows.delete(conflicts::row_key(rid))));
        if let Scope::Key(key) = scope
            && !changes.is_empty()
        {
            self.confirm(key, changes, Cause::Resolution);
        }
        reply
    }

    pub fn confirm(&mut self, key: &Epk, changes: Vec<ItemChange>, cause: Cause) {
        self.lsn.0 += 1;
        let (lsn, confirmed) = (self.lsn, self.now);
        let entry = Entry { lsn, confirmed, cause, key: key.clone(), items: Vec::new(), rows: Vec::new() };
        let mut logged = Logged { entry, items_before: Vec::new(), rows_before: Vec::new() };
        self.write(|rows| {
            for ItemChange { id, before, after, patched } in changes {
                assert_eq!(items::get(rows, key, &id).unwrap(), before, "a change names what it replaces");
                let item = after.map(|item| Item { lsn, confirmed, ..item });
                items::write(rows, &self.derived, &mut <_>::default(), (key, &id), before.as_ref(), item.as_ref())
                    .unwrap();
                before.iter().for_each(|before| rows.delete(changes::feed_key(before.lsn, key, &id)));
                item.iter().for_each(|_| rows.put(changes::feed_key(lsn, key, &id), Bytes::new()));
                logged.entry.items.push(Version { id, item, patched });
                logged.items_before.push(before);
            }
            rows.put(log::row_key(lsn.index()), codec::encode(&logged));
        });
    }

    /// Deletes the items that have expired, and returns their ids.
    pub fn purge(&mut self) -> Vec<String> {
        let due = self.derived.expired(&*self.view(), self.now, usize::MAX).unwrap();
        for (key, id) in &due {
            let before = items::get(&*self.view(), key, id).unwrap();
            self.confirm(key, vec![ItemChange { id: id.clone(), before, after: None, patched: None }], Cause::Expiry);
        }
        due.into_iter().map(|(_, id)| id).collect()
    }

    pub fn stored(&self, id: &str) -> Option<Item> {
        items::get(&*self.view(), &self.key("a"), id).unwrap()
    }

    pub fn run(&mut self, operation: Operation) -> Reply {
        self.run_in(&Scope::Key(self.key("a")), operation)
    }

    pub fn item(&mut self, operation: ItemOperation) -> Reply {
        self.run(plain(operation))
    }

    pub fn create(&mut self, item: Value) -> Reply {
        self.item(ItemOperation::Create { body: body(item) })
    }

    /// Goes to the item's own key.
    pub fn upsert(&mut self, item: Value) -> Reply {
        let scope = Scope::Key(self.key(item["pk"].as_str().unwrap_or("a")));
        self.run_in(&scope, plain(ItemOperation::Upsert { body: body(item), if_match: None, if_none_match: None }))
    }

    pub fn read(&mut self, id: &str) -> Reply {
        self.item(ItemOperation::Read { id: id.into(), if_none_match: None })
    }

    pub fn delete(&mut self, id: &str) -> Reply {
        self.item(ItemOperation::Delete { id: id.into(), if_match: None })
    }

    pub fn patch(&mut self, id: &str, patch: Value) -> Reply {
        self.item(ItemOperation::Patch { id: id.into(), body: patch.to_string().into(), if_match: None })
    }

    pub fn batch(&mut self, operations: Value) -> Reply {
        self.run(Operation::Batch { body: operations.to_string().into() })
    }

    /// Of every item, in the order of their creation.
    pub fn ids(&mut self) -> Vec<String> {
        self.run_in(&EVERYTHING, Operation::List(Page { items_max: Some(u32::MAX), continuation: None })).ids()
    }
}

fn declare(schema: &mut Schema, declared: &DeclaredContainer) -> Arc<Container> {
    let executed = schema.declare(declared, Timestamp::default()).unwrap();
    executed.edits.iter().for_each(|edit| schema.apply(edit).unwrap());
    schema.container(executed.container.unwrap()).unwrap().clone()
}

pub fn plain(operation: ItemOperation) -> Operation {
    Operation::Item { operation, triggers: Triggers::default() }
}

/// With the key `"a"`, unless it has another.
pub fn body(mut item: Value) -> Bytes {
    item.as_object_mut().unwrap().entry("pk").or_insert("a".into());
    item.to_string().into()
}

pub trait Inspect {
    fn text(&self) -> &str;
    fn json(&self) -> Value;
    /// Without its id, key and system properties.
    fn own(&self) -> Value;
    /// One property of each row.
    fn column(&self, pointer: &str) -> Value;
    fn ids(&self) -> Vec<String>;
    fn assert_refused(&self, status: u16, words: &str);
}

impl Inspect for Reply {
    #[track_caller]
    fn text(&self) -> &str {
        assert_eq!(self.error, None);
        str::from_utf8(&self.body).unwrap()
    }

    #[track_caller]
    fn json(&self) -> Value {
        serde_json::from_str(self.text()).unwrap()
    }

    #[track_caller]
    fn own(&self) -> Value {
        let mut item = self.json();
        item.as_object_mut().unwrap().retain(|name, _| !name.starts_with('_') && name != "id" && name != "pk");
        item
    }

    #[track_caller]
    fn column(&self, pointer: &str) -> Value {
        self.json().as_array().unwrap().iter().map(|row| row.pointer(pointer).cloned().unwrap_or_default()).collect()
    }

    #[track_caller]
    fn ids(&self) -> Vec<String> {
        serde_json::from_value(self.column("/id")).unwrap()
    }

    #[track_caller]
    fn assert_refused(&self, status: u16, words: &str) {
        let error = self.error.as_ref().unwrap_or_else(|| panic!("it was not refused: {self:?}"));
        assert!(error.status == status && error.message.contains(words), "expected {status} {words:?}: {error:?}");
    }
}
