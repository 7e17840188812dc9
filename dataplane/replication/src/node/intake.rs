//! Turns inputs into work for lanes, on whatever thread has them.

use super::{Node, post};
use crate::api::{Call, Input, Task, Work};
use crate::ids::{LaneId, NodeId};
use crate::message::Envelope;

impl Node {
    /// It waits for no lane.
    pub fn sort(&self, input: Input, deliver: &mut dyn FnMut(LaneId, Work)) {
        let lane = match input {
            Input::Peer(envelope) => match self.expected_sender(&envelope) {
                Some(from) => return self.unpack(from, envelope, deliver),
                None => return deliver(LaneId::CATALOG, Work(Task::Input(Input::Peer(envelope)))),
            },
            Input::Call(_, Call::Item(ref request)) => LaneId::of_partition(request.partition, self.shared.lanes),
            Input::JobDone(ref result) => result.id.0,
            _ => LaneId::CATALOG,
        };
        deliver(lane, Work(Task::Input(input)));
    }

    /// Unless the envelope says something new of its sender or of this node, which the catalog's lane must act on
    /// first.
    fn expected_sender(&self, envelope: &Envelope) -> Option<NodeId> {
        let (facts, from) = (self.shared.facts.load(), envelope.from?);
        let is_for_me = facts.identity.membership == Some((envelope.catalog, envelope.to?));
        let is_expected = is_for_me && facts.directory.expects(from, envelope) && !facts.is_fenced(from);
        let marks = &self.shared.marks;
        let is_in_step = |stamp| marks.lost_sync(stamp).is_none() && marks.hear(from, envelope.boot, stamp);
        (is_expected && envelope.stamp.is_none_or(is_in_step)).then_some(from)
    }

    fn unpack(&self, from: NodeId, envelope: Envelope, deliver: &mut dyn FnMut(LaneId, Work)) {
        if self.shared.traffic.is_new(&envelope) {
            let boot = Some(envelope.boot);
            let deliver = |lane, messages| deliver(lane, Work(Task::Messages { from, boot, messages }));
            post::sort(envelope.messages, self.shared.lanes, deliver);
        }
    }
}
