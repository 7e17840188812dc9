//! A container whose partitions apply every write at once.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;
use futures::FutureExt;
use orrery_engine::Context;
use orrery_model::item::{IdCounters, IdGenerator};
use orrery_model::request::{ItemOperation, Page, Scope, Triggers};
use orrery_model::schema::{self, DeclaredContainer, Schema};
use orrery_model::{EpkRange, Error, Item, Lsn, Operation, RangeId, RegionId, Reply, Timestamp};
use orrery_query::{Effort, Query, QueryPage};
use orrery_store::derived::Derived;
use orrery_store::derived::index::Allowance;
use orrery_store::derived::index::backlog::Plan;
use orrery_store::{
    Batch, Direction, Disk, KeyRange, MemoryDisk, Rows, Space, Staged, Table, View, Writes, codec, items,
};
use serde_json::{Value, json};

const SPACE: Space = Space::State(1);

pub struct Container {
    declared: DeclaredContainer,
    schema: Schema,
    pub definition: Arc<schema::Container>,
    derived: Derived,
    ranges: Vec<EpkRange>,
    disks: Vec<MemoryDisk>,
    /// One for all the partitions, so that the same writes make the same rids however many there are.
    ids: IdGenerator,
    pub now: Timestamp,
    pub last_cost: Cell<Cost>,
    /// Items with more entries join the backlog, which [`Self::index_some`] works off.
    pub entries_max: Option<usize>,
    plans: RefCell<Vec<Plan>>,
}

/// Of one request to a partition.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cost {
    pub lookups: usize,
    /// Those of the attempt to run it as a brief query, and whether that succeeded.
    pub brief_lookups: usize,
    pub is_brief: bool,
}

struct Counted {
    view: Arc<dyn View>,
    lookups: AtomicUsize,
}

impl View for Counted {
    fn get(&self, key: &[u8]) -> orrery_store::Result<Option<Bytes>> {
        self.lookups.fetch_add(1, Ordering::Relaxed);
        self.view.get(key)
    }

    fn scan(&self, range: &KeyRange, direction: Direction) -> Rows<'_> {
        self.view.scan(range, direction)
    }
}

/// All of a request but its body and continuation.
#[derive(Clone, Debug)]
pub struct Options {
    pub scope: Scope,
    pub page_size: u32,
    pub effort: Effort,
    pub is_late: bool,
}

impl Default for Options {
    fn default() -> Options {
        Options { scope: Scope::Range(EpkRange::ALL), page_size: 10_000, effort: Effort::DEFAULT, is_late: false }
    }
}

impl Container {
    /// `fields` are those of the request that creates a container. The partition key is `/pk` unless they name one.
    pub fn new(partitions: u32, fields: Value) -> Container {
        let mut definition = json!({"id": "things", "partitionKey": {"paths": ["/pk"], "version": 2}});
        definition.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
        let declared = DeclaredContainer { database: "db".into(), definition, ..Default::default() };
        let mut schema = Schema::default();
        let definition = declare(&mut schema, &declared);
        Container {
            declared,
            schema,
            derived: Derived::new(&definition),
            ranges: definition.settings.partition_key.even_ranges(partitions),
            disks: (0..partitions).map(|_| MemoryDisk::default()).collect(),
            definition,
            ids: IdGenerator::new(RegionId(1), RangeId(0), IdCounters::default()),
            now: Timestamp(1_800_000_000_000_000),
            last_cost: Cell::default(),
            entries_max: None,
            plans: RefCell::default(),
        }
    }

    /// Changes one field of the definition, and leaves the rebuild to [`Self::upkeep`].
    pub fn redefine(&mut self, field: &str, value: Value) {
        self.declared.definition[field] = value;
        self.definition = declare(&mut self.schema, &self.declared);
        self.plans.take();
        let previous = std::mem::replace(&mut self.derived, Derived::new(&self.definition));
        self.disks.iter().for_each(|disk| write(disk, |rows| self.derived.adopt(rows, Some(&previous)).unwrap()));
    }

    /// One step in each partition. Says whether work remains.
    pub fn upkeep(&self) -> bool {
        self.disks
            .iter()
            .filter(|disk| write(disk, |rows| self.derived.upkeep(rows, &mut self.allowance()).unwrap()))
            .count()
            > 0
    }

    fn allowance(&self) -> Allowance {
        let mut allowance = Allowance::default();
        allowance.entries_max = self.entries_max;
        allowance
    }

    /// In the first partition: makes plans, or stages that many rows of one. Says whether there was anything to do.
    pub fn index_some(&self, mut rows_max: usize) -> bool {
        let (disk, mut plans) = (&self.disks[0], self.plans.borrow_mut());
        if plans.is_empty() {
            let until = std::time::Instant::now() + std::time::Duration::from_hours(1);
            *plans = self.derived.index().plan(&*disk.snapshot(SPACE), until).unwrap().0;
            return !plans.is_empty();
        }
        plans.pop_if(|plan| write(disk, |rows| plan.stage(rows, &mut rows_max).unwrap()));
        true
    }

    pub fn add_script(&mut self, is_function: bool, id: &str, body: &str) {
        let declared = &mut self.declared;
        let scripts = if is_function { &mut declared.user_defined_functions } else { &mut declared.stored_procedures };
        scripts.push(json!({"id": id, "body": body}));
        declare(&mut self.schema, &self.declared);
    }

    /// Moves the items into that many new partitions. They keep their rids, as they do in a split.
    pub fn repartition(&mut self, partitions: u32) {
        self.ranges = self.definition.settings.partition_key.even_ranges(partitions);
        let old = std::mem::replace(&mut self.disks, (0..partitions).map(|_| MemoryDisk::default()).collect());
        for (row_key, value) in old.iter().flat_map(|disk| table(disk, Table::Item)) {
            let ((key, id), item) = (items::locate(&row_key).unwrap(), codec::decode(&value).unwrap());
            let disk = &self.disks[self.ranges.iter().position(|range| range.contains(&key)).unwrap()];
            write(disk, |rows| {
                items::write(rows, &self.derived, &mut self.allowance(), (&key, &id), None, Some(&item)).unwrap()
            });
        }
    }

    pub fn index_rows(&self) -> BTreeMap<Bytes, Bytes> {
        self.disks.iter().flat_map(|disk| table(disk, Table::Index)).collect()
    }

    pub fn scope(&self, key: &Value) -> Scope {
        self.definition.settings.partition_key.scope_from_json(key.as_array().unwrap()).unwrap()
    }

    pub fn put(&self, item: &Value) -> Reply {
        self.change(item, ItemOperation::Upsert { body: item.to_string().into(), if_match: None, if_none_match: None })
    }

    /// Stores the item with any text, unchecked, in the place of its value `"?"`.
    pub fn plant(&self, item: &Value, text: &str) {
        self.put(item);
        let (key, id) = (self.definition.settings.partition_key.epk_of(item).unwrap(), item["id"].as_str().unwrap());
        write(&self.disks[self.ranges.iter().position(|range| range.contains(&key)).unwrap()], |rows| {
            let before = items::get(rows, &key, id).unwrap().unwrap();
            let body = str::from_utf8(&before.body).unwrap().replace("\"?\"", text).into();
            items::write(
                rows,
                &self.derived,
                &mut self.allowance(),
                (&key, id),
                Some(&before),
                Some(&Item { body, ..before.clone() }),
            )
            .unwrap();
        });
    }

    pub fn delete(&self, item: &Value) -> Reply {
        self.change(item, ItemOperation::Delete { id: item["id"].as_str().unwrap().into(), if_match: None })
    }

    /// `item` need hold only its partition key.
    pub fn change(&self, item: &Value, operation: ItemOperation) -> Reply {
        self.run_at_key(item, Operation::Item { operation, triggers: Triggers::default() })
    }

    pub fn run_at_key(&self, item: &Value, operation: Operation) -> Reply {
        let key = self.definition.settings.partition_key.epk_of(item).unwrap();
        self.run(self.ranges.iter().position(|range| range.contains(&key)).unwrap(), &Scope::Key(key), &operation)
    }

    fn run(&self, partition: usize, scope: &Scope, operation: &Operation) -> Reply {
        let Container { definition: container, derived, schema, ids, .. } = self;
        let context = Context { container, derived, schema, ids, now: self.now, lsn: Lsn::new(1, 0), log_start: 1 };
        let disk = &self.disks[partition];
        let [full, brief] = [(); 2].map(|()| Counted { view: disk.snapshot(SPACE), lookups: 0.into() });
        let outcome = orrery_engine::run(&context, &full, scope, operation).unwrap();
        let answered = orrery_engine::run_if_brief(&context, &brief, scope, operation).unwrap();
        let (lookups, brief_lookups) = (full.lookups.into_inner(), brief.lookups.into_inner());
        self.last_cost.set(Cost { lookups, brief_lookups, is_brief: answered.is_some() });
        if let Some(answered) = answered {
            assert_eq!(answered.reply, outcome.reply, "a brief run must answer as a full one does");
        }
        for change in &outcome.changes {
            let Scope::Key(key) = scope else { panic!("a write has a key") };
            let (before, after) = (change.before.as_ref(), change.after.as_ref());
            write(disk, |rows| {
                items::write(rows, derived, &mut self.allowance(), (key, &change.id), before, after).unwrap()
            });
        }
        outcome.reply
    }

    pub fn page(&self, body: &Value, options: &Options, continuation: Option<String>) -> Result<QueryPage, Error> {
        let (body, page) = (body.to_string(), Page { items_max: Some(options.page_size), continuation });
        let query = Query {
            container: &self.definition,
            body: body.as_bytes(),
            scope: options.scope.clone(),
            ranges: &self.ranges,
            cross_partition: true,
            page: &page,
            continuation_bytes_max: Some(1024),
            now: self.now,
            heavy: |work| work(),
            is_late: &|| options.is_late,
        };
        let ask = |partition, scope, operation| std::future::ready(self.run(partition, &scope, &operation));
        let page = orrery_query::execute_with(options.effort, query, ask).now_or_never().unwrap()?;
        assert!(page.rows.len() <= options.page_size as usize, "{body} overfilled a page");
        assert!(page.continuation.as_ref().is_none_or(|token| token.len() <= 1024), "{body} has a long continuation");
        Ok(page)
    }

    pub fn pages(&self, body: &Value, options: &Options) -> Result<Vec<QueryPage>, Error> {
        let mut pages = vec![self.page(body, options, None)?];
        while let Some(token) = pages.last().unwrap().continuation.clone() {
            assert!(pages.len() < 20_000, "{body} does not end");
            pages.push(self.page(body, options, Some(token))?);
        }
        Ok(pages)
    }

    pub fn rows(&self, body: &Value, options: &Options) -> Result<Vec<Value>, Error> {
        Ok(self.pages(body, options)?.iter().flat_map(rows_of).collect())
    }

    pub fn query(&self, text: &str) -> Result<Vec<Value>, Error> {
        self.rows(&json!({"query": text}), &Options::default())
    }
}

pub fn rows_of(page: &QueryPage) -> Vec<Value> {
    page.rows.iter().map(|row| orrery_model::json::parse(row).unwrap()).collect()
}

fn table(disk: &MemoryDisk, table: Table) -> Vec<(Bytes, Bytes)> {
    disk.snapshot(SPACE).scan(&table.range(), Direction::Forward).map(Result::unwrap).collect()
}

fn write<T>(disk: &MemoryDisk, stage: impl FnOnce(&mut Staged<'_>) -> T) -> T {
    let (mut writes, mut batch) = (Writes::default(), Batch::default());
    let result = stage(&mut Staged::new(&*disk.snapshot(SPACE), &mut writes));
    writes.iter().for_each(|(key, value)| batch.set(SPACE, key.clone(), value.clone()));
    disk.write(batch).unwrap();
    result
}

fn declare(schema: &mut Schema, declared: &DeclaredContainer) -> Arc<schema::Container> {
    let executed = schema.declare(declared, Timestamp::default()).unwrap();
    executed.edits.iter().for_each(|edit| schema.apply(edit).unwrap());
    schema.container(executed.container.unwrap()).unwrap().clone()
}
