//! Queries against one view of a partition: gives the query crate its rows and the container's functions.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use orrery_model::request::{Page, Scope};
use orrery_model::schema::ScriptKind;
use orrery_model::{Epk, Error, Item, Reply};
use orrery_query::index::{Coverage, Definition, Indexer, split_entry};
use orrery_query::{Keys, Partition, Rids, Source};
use orrery_script::Functions;
use orrery_store::derived::index::{Overlay, backlog};
use orrery_store::derived::rids::Listed;
use orrery_store::derived::{index, rids};
use orrery_store::{Direction, KeyRange, Result, StoreError, Table, View, items};

use crate::context::Context;

/// For all the calls of user-defined functions in one request to a partition.
const UDF_TIME_LIMIT: Duration = Duration::from_secs(4);
/// After this a request to a partition stops between two items.
const TIME_LIMIT: Duration = Duration::from_secs(2);
const ADDRESSES_MAX: usize = 1024;

/// As the earlier definitions, it leaves a query no index to use.
static NO_INDEX: LazyLock<Arc<[Indexer]>> = LazyLock::new(|| Arc::new([Indexer::new(Definition::disabled())]));

type Answer<T> = std::result::Result<T, Error>;

pub fn run(context: &Context<'_>, view: &dyn View, scope: &Scope, request: &[u8]) -> Result<Reply> {
    with_partition(context, view, scope, None, |partition| partition.answer(request)).map(or_refusal)
}

pub fn run_if_brief(context: &Context<'_>, view: &dyn View, scope: &Scope, request: &[u8]) -> Result<Option<Reply>> {
    if !backlog::is_empty(view)? {
        return Ok(None);
    }
    with_partition(context, view, scope, Some(Overlay::default()), |partition| partition.answer_if_brief(request))
}

pub fn run_in_script(context: &Context<'_>, view: &dyn View, key: &Epk, spec: &[u8], page: &Page) -> Result<Reply> {
    with_partition(context, view, &Scope::Key(key.clone()), None, |partition| {
        let page = partition.page(spec, page, context.now)?;
        let rows = Reply::new(200, page.json_array());
        Ok(Reply {
            charge: page.charge,
            item_count: Some(page.rows.len() as u32),
            continuation: page.continuation,
            ..rows
        })
    })
    .map(or_refusal)
}

fn or_refusal(answer: Answer<Reply>) -> Reply {
    answer.unwrap_or_else(Reply::from)
}

/// `overlay` is worked out here unless it is known.
fn with_partition<T>(
    context: &Context<'_>,
    view: &dyn View,
    scope: &Scope,
    overlay: Option<Overlay>,
    query: impl FnOnce(Partition<'_>) -> T,
) -> Result<T> {
    let (index, in_scope) = (context.derived.index(), Table::Item.scope(scope));
    let (overlay, earlier) = match overlay.map_or_else(|| index.overlay(view, &in_scope), |known| Ok(Some(known)))? {
        Some(overlay) => (overlay, index.earlier(view)?),
        None => (Overlay::default(), NO_INDEX.clone()),
    };
    let rows = Rows {
        context,
        view,
        scope,
        in_scope,
        earlier,
        overlay,
        deadline: Instant::now() + TIME_LIMIT,
        addresses: RefCell::default(),
        fault: Cell::new(None),
    };
    let functions = Functions::new(UDF_TIME_LIMIT);
    let udfs = |name: &str, arguments: &[Option<String>]| {
        let script = context.schema.script(context.container.id, ScriptKind::Function, name);
        let script = script
            .ok_or_else(|| Error::bad_request(format!("The container has no user-defined function {name:?}.")))?;
        Ok(functions.call(name, &script.body, arguments)?)
    };
    let answer = query(Partition { source: &rows, scope, settings: &context.container.settings, udfs: &udfs });
    rows.fault.take().map_or(Ok(answer), Err)
}

struct Rows<'a> {
    context: &'a Context<'a>,
    view: &'a dyn View,
    scope: &'a Scope,
    in_scope: KeyRange,
    earlier: Arc<[Indexer]>,
    overlay: Overlay,
    deadline: Instant,
    /// The addresses that listings and index entries have lately shown, by rid. Each spares a lookup.
    addresses: RefCell<HashMap<u64, Bytes>>,
    /// The query crate knows only refusals, so a fault of the disk passes around it.
    fault: Cell<Option<StoreError>>,
}

impl Rows<'_> {
    fn checked<T>(&self, result: Result<T>) -> Answer<T> {
        result.map_err(|fault| {
            let error = Error::internal(fault.to_string());
            self.fault.set(Some(fault));
            error
        })
    }

    fn listed<'s>(&'s self, listing: impl Iterator<Item = Result<Listed>> + 's) -> Rids<'s> {
        Box::new(listing.map(|listed| {
            let Listed { address, rid, .. } = self.checked(listed)?;
            self.remember(rid, address);
            Ok(rid)
        }))
    }

    fn remember(&self, rid: u64, address: Bytes) {
        let mut addresses = self.addresses.borrow_mut();
        if addresses.len() == ADDRESSES_MAX {
            addresses.clear();
        }
        addresses.insert(rid, address);
    }

    fn address(&self, rid: u64) -> Answer<Option<Bytes>> {
        let known = self.addresses.borrow().get(&rid).cloned();
        known.map_or_else(|| self.checked(rids::address(self.view, rid)), |address| Ok(Some(address)))
    }

    fn is_live(&self, item: &Item) -> bool {
        !self.context.derived.has_expired(item, self.context.now)
    }
}

fn direction(backward: bool) -> Direction {
    if backward { Direction::Backward } else { Direction::Forward }
}

impl Source for Rows<'_> {
    fn coverage(&self) -> Coverage<'_> {
        Coverage { current: self.context.derived.index().indexer(), earlier: &self.earlier }
    }

    fn is_late(&self) -> bool {
        Instant::now() > self.deadline
    }

    fn entries(&self, start: &[u8], end: &[u8], backward: bool) -> Keys<'_> {
        Box::new(index::scan(self.view, &self.overlay, start, end, direction(backward)).map(|row| {
            let (entry, address) = self.checked(row)?;
            if !address.is_empty() {
                self.remember(split_entry(&entry)?.1, address);
            }
            Ok(entry)
        }))
    }

    fn rids(&self, first: u64, backward: bool) -> Rids<'_> {
        let key = if let Scope::Key(key) = self.scope { Some(key) } else { None };
        self.listed(rids::from(self.view, key, first, direction(backward)))
    }

    fn rids_under_prefix(&self) -> Option<Rids<'_>> {
        rids::is_narrow(self.scope).then(|| self.listed(rids::scan(self.view, self.scope, None)))
    }

    fn is_visible(&self, rid: u64) -> Answer<bool> {
        if self.context.container.settings.default_ttl.is_some() {
            return Ok(self.item(rid, false)?.is_some());
        }
        Ok(self.address(rid)?.is_some_and(|address| self.in_scope.contains(&address)))
    }

    fn item(&self, rid: u64, even_if_hidden: bool) -> Answer<Option<Bytes>> {
        let Some(address) = self.address(rid)?.filter(|address| even_if_hidden || self.in_scope.contains(address))
        else {
            return Ok(None);
        };
        let item = self.checked(items::at(self.view, &address))?;
        Ok(item.filter(|item| even_if_hidden || self.is_live(item)).map(|item| item.body))
    }
}
