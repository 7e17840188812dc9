//! The change feed of one partition.
//!
//! A reader's position is an LSN, and it has seen every change up to that. Only confirmed writes appear, so the feed
//! is the same in every region, and since LSNs only ever rise, also across a failover, a position never goes stale.
//! The changes of one transaction share an LSN, and so must share a page.

use orrery_model::request::{FeedStart, Scope};
use orrery_model::{Epk, Error, Item, Lsn, Reply, json, path};
use orrery_store::log::{self, Cause, Entry, Logged};
use orrery_store::{Result, View, changes};
use serde_json::{Map, Value, json};

use crate::charge;
use crate::context::Context;
use crate::list::Rows;
use crate::outcome::Attempt;

/// How many changes one request looks at before it answers with what it has, even if that is nothing.
const EXAMINED_MAX: usize = 2_000_000;

pub(crate) fn read(
    context: &Context<'_>,
    view: &dyn View,
    scope: &Scope,
    all_versions: bool,
    start: FeedStart,
    items_max: Option<u32>,
) -> Attempt<Reply> {
    if all_versions && context.container.settings.change_retention_minutes.is_none() {
        return Err(Error::bad_request(
            "The change feed mode 'All Versions and Deletes' must be enabled on the container: set \
             changeFeedPolicy.retentionDuration.",
        )
        .into());
    }
    let position = match start {
        FeedStart::Now => context.lsn,
        FeedStart::After(position) => position,
        _ if all_versions => {
            let message =
                "The change feed mode 'All Versions and Deletes' starts only from now or from a continuation.";
            return Err(Error::bad_request(message).into());
        }
        FeedStart::Beginning => Lsn(0),
        FeedStart::Since { epoch_seconds } => position_at(context, view, epoch_seconds)?,
    };
    let mut page = FeedPage { rows: Rows::new(items_max), position, examined: 0 };
    // A position from a replica that is further along stays as it is.
    let reached_end = position >= context.lsn
        || if all_versions { page.fill_all(context, view, scope)? } else { page.fill_latest(context, view, scope)? };

    let position = if reached_end { position.max(context.lsn) } else { page.position };
    let reply = if reached_end && page.rows.is_empty() {
        Reply { charge: charge::LOOKUP, item_count: Some(0), ..Reply::new(304, "") }
    } else {
        page.rows.into_reply(None)
    };
    Ok(Reply { etag: Some(format!("\"{}\"", position.0)), ..reply })
}

struct FeedPage {
    rows: Rows,
    position: Lsn,
    examined: usize,
}

impl FeedPage {
    /// Adds the whole of one transaction or none of it, and says which.
    fn add(&mut self, lsn: Lsn, records: &[Vec<u8>]) -> bool {
        let fits = records.is_empty() || self.rows.has_room(records.len(), records.iter().map(Vec::len).sum());
        if !fits || self.examined == EXAMINED_MAX {
            return false;
        }
        records.iter().for_each(|record| self.rows.push(record));
        self.position = lsn;
        self.examined += 1;
        true
    }

    /// Says whether it came to the end of the feed, as does `fill_all`.
    fn fill_latest(&mut self, context: &Context<'_>, view: &dyn View, scope: &Scope) -> Result<bool> {
        let (mut current, mut records) = (self.position, Vec::new());
        for change in changes::changed_after(view, self.position) {
            let (lsn, key, id) = change?;
            if lsn != current {
                if !self.add(current, &records) {
                    return Ok(false);
                }
                current = lsn;
                records.clear();
            }
            if scope.contains(&key)
                && let Some(item) = changes::confirmed_item(view, &key, &id)?
                && !context.derived.has_expired(&item, context.now)
            {
                records.push(with_lsn(&item, lsn));
            }
        }
        Ok(self.add(current, &records))
    }

    fn fill_all(&mut self, context: &Context<'_>, view: &dyn View, scope: &Scope) -> Attempt<bool> {
        for logged in log::read_from(view, first_index_after(context, view, self.position)?) {
            let Logged { entry, items_before, .. } = logged?;
            let mut records = Vec::new();
            for (version, before) in entry.items.iter().zip(&items_before).filter(|_| scope.contains(&entry.key)) {
                let recorder = Recorder { context, entry: &entry, id: &version.id };
                recorder.record(before.as_ref(), version.item.as_ref(), &mut records);
            }
            if !self.add(entry.lsn, &records) {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

/// The position just before the first change that was confirmed in or after a second. The hub's clock does not run
/// backwards along the log, so a binary search finds it.
fn position_at(context: &Context<'_>, view: &dyn View, epoch_seconds: u64) -> Result<Lsn> {
    let is_old = |key: &Epk, id: &str| -> Result<bool> {
        Ok(changes::confirmed_item(view, key, id)?.is_some_and(|item| item.confirmed.seconds() < epoch_seconds))
    };
    let (mut low, mut high) = (0, context.lsn.0);
    while low < high {
        let middle = low.midpoint(high);
        match changes::changed_after(view, Lsn(middle)).next().transpose()? {
            Some((lsn, key, id)) if is_old(&key, &id)? => low = lsn.0,
            _ => high = middle,
        }
    }
    Ok(Lsn(low))
}

/// Usually the index after the position's own. But if a failover undid the entry at the position, the new epoch's
/// entries have taken over its index and some before it.
fn first_index_after(context: &Context<'_>, view: &dyn View, position: Lsn) -> Attempt<u64> {
    let oldest = context.log_start.max(1);
    let (mut low, mut high) = (oldest, position.index() + 1);
    let mut middle = position.index();
    while low < high {
        match log::get(view, middle)? {
            Some(logged) if logged.entry.lsn <= position => low = middle + 1,
            _ => high = middle,
        }
        middle = low.midpoint(high);
    }
    // Unless the entry before it is known to be no later than the position, something between them may be gone.
    if low > oldest || oldest == 1 || oldest == position.index() + 1 {
        return Ok(low);
    }
    let message = "The continuation is older than the container's changeFeedPolicy.retentionDuration, and some of the \
                   changes after it are gone. Start again from now.";
    Err(Error::bad_request(message).into())
}

fn with_lsn(item: &Item, lsn: Lsn) -> Vec<u8> {
    let open = item.body.strip_suffix(b"}").unwrap_or(&item.body);
    [open, format!(r#","_lsn":{}}}"#, lsn.0).as_bytes()].concat()
}

fn render(current: &[u8], metadata: &Value, previous: Option<&Item>) -> Vec<u8> {
    let (name, image): (&[u8], &[u8]) = previous.map_or((b"", b""), |item| (br#","previous":"#, &item.body));
    [br#"{"current":"#, current, br#","metadata":"#, metadata.to_string().as_bytes(), name, image, b"}"].concat()
}

/// Writes the all-versions records of one item in one log entry.
struct Recorder<'a> {
    context: &'a Context<'a>,
    entry: &'a Entry,
    id: &'a str,
}

impl Recorder<'_> {
    fn record(&self, before: Option<&Item>, after: Option<&Item>, records: &mut Vec<Vec<u8>>) {
        let Some(after) = after else {
            return records.push(self.deletion(before, self.entry.cause == Cause::Expiry));
        };
        // An id can be created again before its expired item has been purged.
        let expired =
            before.filter(|item| item.rid != after.rid && self.context.derived.has_expired(item, after.written));
        records.extend(expired.map(|item| self.deletion(Some(item), true)));
        let replaced = before.filter(|_| expired.is_none());
        let metadata = self.metadata(if replaced.is_some() { "replace" } else { "create" }, replaced);
        records.push(render(&with_lsn(after, self.entry.lsn), &metadata, replaced));
    }

    /// `deleted` is missing when the hub only repeats, after a failover, that the item is not there. The values
    /// of its key are then unknown, and `_epk` stands in for them.
    fn deletion(&self, deleted: Option<&Item>, has_expired: bool) -> Vec<u8> {
        let mut metadata = self.metadata("delete", deleted);
        metadata["id"] = self.id.into();
        metadata["partitionKey"] = deleted.map(|item| self.partition_key(item)).unwrap_or_default().into();
        if deleted.is_none() {
            metadata["_epk"] = self.entry.key.to_string().into();
        }
        if has_expired {
            metadata["timeToLiveExpired"] = true.into();
        }
        render(b"{}", &metadata, deleted)
    }

    fn metadata(&self, operation: &str, previous: Option<&Item>) -> Value {
        let Entry { lsn, confirmed, .. } = self.entry;
        let mut metadata = json!({"operationType": operation, "lsn": lsn.0, "crts": confirmed.seconds()});
        if let Some(previous) = previous {
            metadata["previousImageLSN"] = previous.lsn.0.into();
        }
        metadata
    }

    fn partition_key(&self, item: &Item) -> Map<String, Value> {
        let members = json::stored_members(&item.body);
        let level = |at: &String| {
            let value = json::parse(json::lookup(&members, at)?.as_bytes()).ok()?;
            Some((path::segments(at).collect::<Vec<_>>().join("/"), value))
        };
        self.context.container.settings.partition_key.paths.iter().filter_map(level).collect()
    }
}
