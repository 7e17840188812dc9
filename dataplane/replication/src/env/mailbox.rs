//! Gathers a lane's outgoing messages into envelopes.

use std::collections::BTreeMap;
use std::sync::Arc;

use orrery_model::account::CatalogId;
use orrery_store::codec;

use super::directory::Directory;
use super::marks::Marks;
use super::traffic::Traffic;
use crate::api::Output;
use crate::ids::NodeId;
use crate::message::{Envelope, Message};

const ENVELOPE_BYTES: usize = 2 << 20;

pub struct Mailbox {
    name: Arc<str>,
    directory: Arc<Directory>,
    traffic: Arc<Traffic>,
    queued: BTreeMap<NodeId, Vec<Message>>,
    /// For peers that have no id yet, or whose id is in doubt.
    queued_by_name: Vec<(Arc<str>, CatalogId, Message)>,
}

impl std::ops::Deref for Mailbox {
    type Target = Directory;

    fn deref(&self) -> &Directory {
        &self.directory
    }
}

impl Mailbox {
    pub fn new(name: Arc<str>, traffic: Arc<Traffic>) -> Mailbox {
        Mailbox { name, directory: Arc::default(), traffic, queued: BTreeMap::new(), queued_by_name: Vec::new() }
    }

    pub(super) fn directory(&self) -> &Arc<Directory> {
        &self.directory
    }

    pub(super) fn set_directory(&mut self, directory: Arc<Directory>) {
        self.directory = directory;
    }

    /// Only in the catalog's lane. It copies the directory, which the other lanes are reading.
    pub fn edit_directory(&mut self) -> &mut Directory {
        Arc::make_mut(&mut self.directory)
    }

    pub fn learn(&mut self, node: NodeId, name: &Arc<str>) {
        if self.directory.name(node).is_none() {
            self.edit_directory().learn(node, name);
        }
    }

    pub fn send(&mut self, to: NodeId, message: Message) {
        self.queued.entry(to).or_default().push(message);
    }

    /// Has an envelope go to the node, if only for its stamp.
    pub fn nudge(&mut self, to: NodeId) {
        self.queued.entry(to).or_default();
    }

    pub fn send_by_name(&mut self, name: Arc<str>, catalog: CatalogId, message: Message) {
        self.queued_by_name.push((name, catalog, message));
    }

    /// Takes what this node has sent to itself.
    pub fn take_own(&mut self, me: NodeId) -> Vec<Message> {
        self.queued.remove(&me).unwrap_or_default()
    }

    pub fn has_own(&self, me: NodeId) -> bool {
        self.queued.contains_key(&me)
    }

    pub fn flush(&mut self, me: Option<(CatalogId, NodeId)>, marks: &Marks, output: &mut dyn FnMut(Output)) {
        let from = me.map(|(_, node)| node);
        for (peer, catalog, message) in std::mem::take(&mut self.queued_by_name) {
            output(self.seal(peer, (catalog, from, None), marks, vec![message]));
        }
        let Some((catalog, me)) = me else { return };
        for (to, mut messages) in std::mem::take(&mut self.queued) {
            if to == me {
                self.queued.insert(me, messages);
                continue;
            }
            let Some(peer) = self.directory.name(to) else { continue };
            if self.directory.is_format_1(to) {
                messages = messages.into_iter().filter_map(Message::in_format_1).collect();
            }
            let address = (catalog, from, Some(to));
            while let Some(count) = fitting(&messages) {
                let rest = messages.split_off(count);
                output(self.seal(peer.clone(), address, marks, std::mem::replace(&mut messages, rest)));
            }
            output(self.seal(peer.clone(), address, marks, messages));
        }
    }

    fn seal(
        &self,
        peer: Arc<str>,
        (catalog, from, to): (CatalogId, Option<NodeId>, Option<NodeId>),
        marks: &Marks,
        messages: Vec<Message>,
    ) -> Output {
        let (from_name, sequence) = (self.name.clone(), self.traffic.next_sequence(&peer));
        let (boot, stamp) = (marks.boot(), Some(marks.stamp(to)));
        Output::Send { peer, envelope: Envelope { catalog, from_name, from, to, boot, sequence, messages, stamp } }
    }
}

/// How many of the messages make up an envelope, unless all do.
fn fitting(messages: &[Message]) -> Option<usize> {
    let mut bytes = 0;
    let overflows = |message: &Message| {
        bytes += codec::encoded_bytes(message);
        bytes > ENVELOPE_BYTES
    };
    (messages.len() > 1).then(|| messages.iter().position(overflows))?.map(|count| count.max(1))
}
