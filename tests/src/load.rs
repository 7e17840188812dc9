//! Writers that go on through whatever happens to the account, and keep a ledger of what they were told.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use orrery_client::{BlockingClient, Container, Error};
use orrery_model::ConsistencyLevel;
use serde_json::{Value, json};

use crate::{client, wait_for};

const WRITERS: usize = 4;
const PAUSE: Duration = Duration::from_millis(10);
/// A write that hangs is given up, so that it does not hide the moment at which others would succeed again.
const WRITE_TIMEOUT: Duration = Duration::from_millis(500);

/// Ids are unique within the process, so that one container can take several loads.
static WRITES_BEGUN: AtomicU64 = AtomicU64::new(0);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Acknowledged,
    /// Certainly not applied.
    Refused,
    Unknown,
}

#[derive(Clone, Debug)]
pub struct Write {
    pub id: String,
    pub fate: Fate,
    pub start: Instant,
    pub end: Instant,
}

/// Each write creates an item of its own, in a container whose partition key is `/pk`.
pub struct Load {
    container: Container,
    /// In the order in which they ended.
    writes: Arc<Mutex<Vec<Write>>>,
    is_stopped: Arc<AtomicBool>,
    writers: Vec<JoinHandle<()>>,
}

impl Load {
    /// A writer moves on to the next endpoint whenever a write is not acknowledged.
    pub fn start(endpoints: &[String], container: &Container) -> Load {
        let (writes, is_stopped) = (Arc::new(Mutex::new(Vec::new())), Arc::new(AtomicBool::new(false)));
        let writer = |mut turn: usize| {
            let clients: Vec<_> =
                endpoints.iter().map(|url| client(url).with_timeout(WRITE_TIMEOUT).blocking()).collect();
            let (container, writes, is_stopped) = (container.clone(), writes.clone(), is_stopped.clone());
            thread::spawn(move || {
                while !is_stopped.load(Ordering::Relaxed) {
                    let write = write(&clients[turn % clients.len()], &container);
                    turn += usize::from(write.fate != Fate::Acknowledged);
                    writes.lock().unwrap().push(write);
                    thread::sleep(PAUSE);
                }
            })
        };
        let writers = (0..WRITERS).map(writer).collect();
        Load { container: container.clone(), writes, is_stopped, writers }
    }

    /// Waits until this many writes that begin from now on are acknowledged, and returns when the first was.
    #[track_caller]
    pub fn wait_for_acknowledged(&self, count: usize) -> Instant {
        let since = Instant::now();
        wait_for("writes to be acknowledged", || {
            let ends = self.since(since).into_iter().filter(|write| write.fate == Fate::Acknowledged);
            let ends: Vec<_> = ends.map(|write| write.end).collect();
            ends.iter().min().copied().filter(|_| ends.len() >= count)
        })
    }

    /// The writes that began at or after this moment, and have ended.
    pub fn since(&self, moment: Instant) -> Vec<Write> {
        self.writes.lock().unwrap().iter().filter(|write| write.start >= moment).cloned().collect()
    }

    pub fn stop(mut self) -> Ledger {
        self.is_stopped.store(true, Ordering::Relaxed);
        self.writers.drain(..).for_each(|writer| writer.join().expect("a writer does not panic"));
        Ledger { container: self.container.clone(), writes: std::mem::take(&mut self.writes.lock().unwrap()) }
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.is_stopped.store(true, Ordering::Relaxed);
    }
}

fn write(client: &BlockingClient, container: &Container) -> Write {
    let (id, start) = (format!("w{}", WRITES_BEGUN.fetch_add(1, Ordering::Relaxed)), Instant::now());
    let answer = client.send(&container.create(id.as_str(), json!({"id": id, "pk": id}).to_string()));
    let fate = match answer.map(|response| response.status) {
        Ok(201) => Fate::Acknowledged,
        Ok(408 | 500) | Err(Error::Unanswered { .. }) => Fate::Unknown,
        // Also a 409, which would mean that the write was applied twice, and which the audit then finds.
        _ => Fate::Refused,
    };
    Write { id, fate, start, end: Instant::now() }
}

pub struct Ledger {
    container: Container,
    pub writes: Vec<Write>,
}

impl Ledger {
    pub fn ids(&self, fate: Fate) -> BTreeSet<String> {
        self.writes.iter().filter(|write| write.fate == fate).map(|write| write.id.clone()).collect()
    }

    /// Waits until the replica behind the client has every acknowledged write, and asserts that it has no refused one.
    #[track_caller]
    pub fn audit(&self, client: &BlockingClient) {
        let (acknowledged, list) = (self.ids(Fate::Acknowledged), self.container.list().items_max(1000));
        assert!(!acknowledged.is_empty(), "no write was acknowledged");
        let list = list.level(ConsistencyLevel::Eventual);
        let held = wait_for("every acknowledged write to be read back", || {
            Some(ids(&client.rows(&list).ok()?)).filter(|held| held.is_superset(&acknowledged))
        });
        let refused = self.ids(Fate::Refused);
        assert!(held.is_disjoint(&refused), "refused, yet applied: {:?}", &held & &refused);
    }
}

/// The `id` of each row.
pub fn ids(rows: &[Value]) -> BTreeSet<String> {
    rows.iter().filter_map(|row| row["id"].as_str()).map(str::to_owned).collect()
}
