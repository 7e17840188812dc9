//! What the catalog's lane hears: its own messages, and envelopes that say something new of a peer or of this node.

use std::sync::Arc;

use orrery_store::Result;

use super::catalog_lane::CatalogLane;
use super::post;
use crate::api::Task;
use crate::env::Env;
use crate::group::Group;
use crate::ids::{LaneId, NodeId};
use crate::message::{Ask, Caller, Envelope, Message};

impl CatalogLane {
    pub(super) fn open_envelope(&mut self, envelope: Envelope) -> Result<()> {
        let membership = self.env.registry.membership();
        if membership.is_some_and(|(catalog, _)| catalog != envelope.catalog)
            || !self.env.shared.traffic.is_new(&envelope)
        {
            return Ok(());
        }
        let from = envelope.from.filter(|_| membership.is_some());
        if let Some(from) = from.filter(|from| self.env.is_fenced(*from)) {
            self.env.mailbox.learn(from, &envelope.from_name);
            let is_reply = matches!(envelope.messages[..], [Message::Fenced]);
            if !is_reply {
                self.env.mailbox.send(from, Message::Fenced);
            }
            return Ok(());
        }
        let Some(to) = envelope.to else {
            let Envelope { catalog, from_name, messages, .. } = envelope;
            return messages.into_iter().try_for_each(|message| self.hear_by_name(catalog, &from_name, message));
        };
        // It may be meant for a disk that had this node's name before.
        let Some(from) = from.filter(|_| membership == Some((envelope.catalog, to))) else { return Ok(()) };
        self.env.mailbox.learn(from, &envelope.from_name);
        if !self.vet(from, &envelope)? {
            return Ok(());
        }
        let (env, boot, mut own) = (&mut self.env, Some(envelope.boot), Vec::new());
        post::sort(envelope.messages, env.shared.lanes, |lane, messages| match lane {
            LaneId::CATALOG => own = messages,
            _ => env.pass(lane, Task::Messages { from, boot, messages }),
        });
        self.deliver(from, own)
    }

    /// Compares [marks](crate::env::Marks), and says whether the envelope is to be heeded.
    fn vet(&mut self, from: NodeId, envelope: &Envelope) -> Result<bool> {
        if let Some(stamp) = envelope.stamp {
            self.env.marks.lost_sync(stamp).map_or(Ok(()), |lost| self.rewind(lost))?;
            if !self.env.marks.hear(from, envelope.boot, stamp) {
                self.env.mailbox.nudge(from);
                return Ok(false);
            }
        }
        if !self.env.mailbox.expects(from, envelope) && self.env.mailbox.edit_directory().heed(envelope) {
            // This run may get a second copy of a write that the last one ran, and then say that it did nothing.
            self.end_calls_to(from, |group, env| group.forget_progress_of(env, from))?;
        }
        Ok(true)
    }

    pub(super) fn follow_link(&mut self, peer: Arc<str>, up: bool) -> Result<()> {
        for node in self.env.mailbox.edit_directory().set_link(peer, up).into_iter().filter(|_| !up) {
            self.end_calls_to(node, |group, env| group.lose_link(env, node))?;
        }
        Ok(())
    }

    /// In every lane at one moment, after each group has been told why.
    fn end_calls_to(&mut self, node: NodeId, tell: impl FnMut(&mut Group, &mut Env)) -> Result<()> {
        self.stop_lanes(|own, stopped| {
            own.each_group(stopped, tell);
            own.router.lose_link(&mut own.env, node);
            stopped.each().for_each(|lane| lane.router.lose_link(&mut lane.env, node));
            Ok(())
        })
    }

    pub(super) fn deliver(&mut self, from: NodeId, messages: Vec<Message>) -> Result<()> {
        let leader = self.catalog.as_ref().and_then(|catalog| catalog.group.leader()).filter(|_| from != self.env.me);
        self.env.is_vetted |= leader.is_some_and(|leader| [from, self.env.me].contains(&leader.node));
        messages.into_iter().try_for_each(|message| self.hear(from, message))
    }

    fn hear(&mut self, from: NodeId, message: Message) -> Result<()> {
        let env = &mut self.env;
        let Some(catalog) = &mut self.catalog else { return Ok(()) };
        match (message, &mut catalog.leader) {
            (Message::Group { from: sender, to, body, .. }, _) if catalog.group.id() == to && sender.node() == from => {
                catalog.group.receive(env, sender, body)?;
            }
            (Message::Forward { attempt, term, ask: Ask::Catalog(call) }, _) => {
                catalog.call(env, Caller { node: from, attempt }, term, &call)?;
            }
            (Message::Answer { attempt, answer }, _) => self.router.hear(env, attempt, *answer),
            (Message::Report(report), Some(leader)) => leader.hear_report(env, &mut catalog.group, from, *report),
            (Message::Health(health), Some(leader)) => leader.hear_health(from, *health),
            (Message::Resting(resting), Some(leader)) => leader.hear_resting(env, from, *resting),
            (Message::RestingKnown(version), _) => catalog.resting_known = Some(version),
            (Message::Marks(marks), _) => marks.into_iter().for_each(|(node, mark)| env.marks.raise(node, mark)),
            (Message::Outvoted { partition, index }, _) => {
                self.sums_at = env.now;
                self.with_replica(partition, |replica, env| {
                    replica.hear_outvoted(env, index);
                    Ok(())
                })?;
            }
            (Message::Fenced, _) => self.fence("a recovery has given up the member that it was"),
            (Message::Retiring, _) => {
                let name = env.mailbox.name(from).cloned();
                name.into_iter().for_each(|name| env.mailbox.edit_directory().set_retiring(name, env.now));
            }
            (Message::Grant(grant), _) => catalog.hear_grant(env, grant),
            (Message::Ping { sent }, _) => env.mailbox.send(from, Message::Pong { sent }),
            (Message::Pong { sent }, _) => catalog.hear_pong(env, from, sent),
            (Message::Spent(spent), _) => {
                for spending in spent {
                    env.budgets.record(&env.catalog, spending, env.now);
                }
            }
            _ => {}
        }
        Ok(())
    }
}
