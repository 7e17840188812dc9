//! Which lane a message is for, and the delivery of those that a node sends to itself.

use std::collections::BTreeMap;

use super::router::Router;
use crate::api::Task;
use crate::env::Env;
use crate::ids::{GroupId, LaneId, NodeId};
use crate::job::Bookmark;
use crate::message::{Ask, Caller, Message};

/// `lanes` is the number of those for partitions.
fn lane_of(message: &Message, lanes: usize) -> LaneId {
    // A number can be of an earlier run, or from a client.
    let of_number = |number| Some(LaneId::of_number(number)).filter(|lane| (1..=lanes).contains(&lane.0));
    match message {
        Message::Group { group: GroupId::Partition(partition), .. } | Message::Region { partition, .. } => {
            LaneId::of_partition(*partition, lanes)
        }
        Message::Forward { ask: Ask::Item(request), .. } => {
            let keeper = Bookmark::of(request).and_then(|bookmark| of_number(bookmark.ok()?.export));
            keeper.unwrap_or(LaneId::of_partition(request.partition, lanes))
        }
        Message::Answer { attempt, .. } => of_number(*attempt).unwrap_or(LaneId::CATALOG),
        _ => LaneId::CATALOG,
    }
}

/// Keeps the order of each lane's messages.
pub fn sort(messages: Vec<Message>, lanes: usize, mut deliver: impl FnMut(LaneId, Vec<Message>)) {
    let Some(first) = messages.first().map(|message| lane_of(message, lanes)) else { return };
    if messages[1..].iter().all(|message| lane_of(message, lanes) == first) {
        return deliver(first, messages);
    }
    let mut sorted: BTreeMap<LaneId, Vec<Message>> = BTreeMap::new();
    messages.into_iter().for_each(|message| sorted.entry(lane_of(&message, lanes)).or_default().push(message));
    sorted.into_iter().for_each(|(lane, messages)| deliver(lane, messages));
}

/// Returns what this lane has sent to itself, and passes on what it has sent to the node's others.
pub fn take_own(env: &mut Env) -> Vec<Message> {
    let (me, mut own) = (env.me, Vec::new());
    sort(env.mailbox.take_own(me), env.shared.lanes, |lane, messages| match lane == env.lane {
        true => own = messages,
        false => env.pass(lane, Task::Messages { from: me, boot: None, messages }),
    });
    own
}

pub fn route_answers(env: &mut Env, router: &mut Router) {
    for (Caller { node, attempt }, answer) in std::mem::take(&mut env.answers) {
        if node == env.me && LaneId::of_number(attempt) == env.lane {
            router.hear(env, attempt, answer);
        } else {
            env.mailbox.send(node, Message::Answer { attempt, answer: Box::new(answer) });
        }
    }
}

/// Whether the lane's turn must go round again for its calls and its batch.
pub fn is_pending(env: &Env, router: &Router) -> bool {
    !env.answers.is_empty() || !env.batch.is_empty() || env.mailbox.has_own(env.me) || router.is_due(env)
}

/// Messages may wait in a lane's queue while their sender starts again, or is fenced.
pub fn still_counts(env: &Env, from: NodeId, boot: Option<u64>) -> bool {
    boot.map_or(from == env.me, |boot| env.mailbox.heeds(from, boot) && !env.is_fenced(from))
}
