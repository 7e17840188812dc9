//! The connection to one peer: where to find it, keeping it up, and telling replication whether it stands.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::{StreamExt, stream};
use orrery_admin::causes;
use orrery_admin::proto::peer_client::PeerClient;
use orrery_admin::proto::{Empty, Frame, Greeting};
use orrery_replication::{ENVELOPE_BYTES_MAX, Input};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tonic::Streaming;

use super::outbox::{Outbox, Traffic};
use crate::inbox::{Entry, Inbox};
use crate::state::{Phase, State};

const REDIAL_PAUSE: Duration = Duration::from_millis(100);
/// A peer that has been away this long is dialled less often. When it returns it greets us, which ends the pause.
const LONG_ABSENCE: Duration = Duration::from_secs(10);
const LONG_REDIAL_PAUSE: Duration = Duration::from_millis(500);
const DIAL_TIMEOUT: Duration = Duration::from_secs(5);

/// This end of every link.
pub struct Local {
    pub state: Arc<State>,
    pub inbox: Arc<Inbox>,
    pub port: u16,
}

/// What a peer says of itself. It holds while the stream that it came on is open.
pub struct Announcement {
    pub address: String,
    pub disk_full: AtomicBool,
}

pub struct Link {
    peer: Arc<str>,
    local: Arc<Local>,
    outbox: Arc<Outbox>,
    condition: Mutex<Condition>,
    /// The catalog or the dev-control file has changed.
    news: Notify,
    /// The peer has just opened a stream to us, so it is alive.
    greeted: Notify,
}

#[derive(Default)]
struct Condition {
    /// `None` until the first attempt has ended.
    connected: Option<bool>,
    cut: bool,
    /// What replication was last told.
    up: Option<bool>,
    announcement: Weak<Announcement>,
}

pub struct PeerReport {
    pub name: Arc<str>,
    pub up: bool,
    pub traffic: Traffic,
}

impl Link {
    pub fn new(peer: Arc<str>, local: Arc<Local>) -> Arc<Link> {
        let outbox = Outbox::new(local.state.config.outbox_bytes_max());
        let link =
            Link { peer, local, outbox, condition: Mutex::default(), news: Notify::new(), greeted: Notify::new() };
        link.apply_faults();
        Arc::new(link)
    }

    pub fn send(&self, envelope: Bytes) {
        if envelope.len() > ENVELOPE_BYTES_MAX {
            tracing::error!(peer = &*self.peer, bytes = envelope.len(), "a message is too large to send");
        }
        self.outbox.push(envelope);
    }

    pub fn reconsider(&self) {
        self.apply_faults();
        self.news.notify_one();
    }

    pub fn greeted(&self, announcement: &Arc<Announcement>) {
        self.condition.lock().announcement = Arc::downgrade(announcement);
        self.greeted.notify_one();
    }

    pub fn tell_disk_full(&self, full: bool) {
        self.outbox.set_disk_full(full);
    }

    /// Of the peer. One that is cut off takes no writes, so its disk does not matter.
    pub fn is_disk_full(&self) -> bool {
        let condition = self.condition.lock();
        !condition.cut && condition.announcement.upgrade().is_some_and(|said| said.disk_full.load(Ordering::Relaxed))
    }

    /// `None` for a peer that has left the account.
    pub fn report(&self) -> Option<PeerReport> {
        let up = self.condition.lock().up == Some(true);
        let is_known = up || !self.addresses().is_empty();
        is_known.then(|| PeerReport { name: self.peer.clone(), up, traffic: self.outbox.traffic() })
    }

    pub async fn maintain(self: Arc<Self>) {
        tokio::select! {
            () = self.keep_connected() => {}
            () = self.local.state.reached(Phase::Stopped) => self.outbox.disconnect(),
        }
    }

    async fn keep_connected(&self) {
        let (mut attempts, mut absent_since) = (0, Instant::now());
        loop {
            let addresses = self.addresses();
            if addresses.is_empty() {
                self.lose("its address is not known");
                self.next_news().await;
                continue;
            }
            let address = &addresses[attempts % addresses.len()];
            attempts += 1;
            let dialled = tokio::select! {
                dialled = tokio::time::timeout(DIAL_TIMEOUT, self.dial(address)) => dialled,
                // This attempt may hang on the address that the peer had before it came back.
                position = self.new_address(&addresses) => {
                    self.outbox.disconnect();
                    attempts = position;
                    continue;
                }
            };
            match dialled.unwrap_or_else(|_| Err(format!("no answer within {DIAL_TIMEOUT:?}"))) {
                Ok(mut answers) => {
                    self.update(|condition| condition.connected = Some(true), address);
                    let ended = answers.message().await;
                    self.lose(&ended.err().map_or_else(|| "it closed the stream".into(), |status| describe(&status)));
                    (attempts, absent_since) = (0, Instant::now());
                }
                Err(cause) => self.lose(&format!("{address}: {cause}")),
            }
            if attempts % addresses.len() != 0 {
                continue;
            }
            let pause = if absent_since.elapsed() < LONG_ABSENCE { REDIAL_PAUSE } else { LONG_REDIAL_PAUSE };
            let _ = tokio::time::timeout(pause, self.greeted.notified()).await;
        }
    }

    /// In the order in which to try them. The announced one is all that an empty node has for answering the catalog's
    /// leader, and it finds a restarted pod while DNS still gives the old address.
    fn addresses(&self) -> Vec<String> {
        let state = &self.local.state;
        if let Some(address) = state.control.load().addresses.get(&*self.peer) {
            return vec![address.clone()];
        }
        let listed = state.catalog.load().as_ref().and_then(|catalog| catalog.address_of(&self.peer).map(String::from));
        let mut addresses: Vec<String> = listed.into_iter().chain(self.announced()).collect();
        addresses.dedup();
        addresses
    }

    fn announced(&self) -> Option<String> {
        self.condition.lock().announcement.upgrade().map(|announcement| announcement.address.clone())
    }

    async fn next_news(&self) {
        tokio::select! {
            () = self.news.notified() => {}
            () = self.greeted.notified() => {}
        }
    }

    /// Waits for an address beyond those `known`, and gives its position among them all.
    async fn new_address(&self, known: &[String]) -> usize {
        loop {
            if let Some(position) = self.addresses().iter().position(|address| !known.contains(address)) {
                return position;
            }
            self.next_news().await;
        }
    }

    /// Gives the answering stream, which ends when the connection does.
    async fn dial(&self, address: &str) -> Result<Streaming<Empty>, String> {
        let Local { state, port, .. } = &*self.local;
        let endpoint = orrery_admin::endpoint(address, &state.tls.load().files.node).map_err(|error| causes(&error))?;
        let channel = endpoint.connect().await.map_err(|error| causes(&error))?;
        let greeting = Greeting {
            from: state.config.name.clone(),
            to: self.peer.to_string(),
            port: u32::from(*port),
            advertised: state.config.advertise.clone().unwrap_or_default(),
        };
        let first = Frame { greeting: Some(greeting), ..Frame::default() };
        let answer = PeerClient::new(channel).link(stream::iter([first]).chain(self.outbox.frames())).await;
        answer.map(tonic::Response::into_inner).map_err(|status| describe(&status))
    }

    fn lose(&self, reason: &str) {
        self.outbox.disconnect();
        self.update(|condition| condition.connected = Some(false), reason);
    }

    fn apply_faults(&self) {
        let name = &self.local.state.config.name;
        // The file is read under the lock, so that of two threads that come here the later applies the newer one.
        let change = |condition: &mut Condition| {
            let control = self.local.state.control.load();
            condition.cut = control.is_cut(name, &self.peer);
            self.outbox.set_faults(condition.cut, control.one_way_delay(name, &self.peer));
        };
        self.update(change, "orrery fault");
    }

    /// Hints enter the inbox under the lock, so the last one there is the true one.
    fn update(&self, change: impl FnOnce(&mut Condition), detail: &str) {
        let mut condition = self.condition.lock();
        change(&mut condition);
        let up = if condition.cut { Some(false) } else { condition.connected };
        let Some(up) = up.filter(|up| condition.up != Some(*up)) else { return };
        condition.up = Some(up);
        self.local.inbox.push(Entry::Input(Input::Link { peer: self.peer.clone(), up }));
        tracing::info!(peer = &*self.peer, detail, "{}", if up { "link up" } else { "link down" });
    }
}

fn describe(status: &tonic::Status) -> String {
    std::error::Error::source(status).map_or_else(|| status.message().into(), causes)
}
