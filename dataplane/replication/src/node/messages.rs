//! Hands each message to the part of the node that it is for.

use orrery_store::Result;

use super::Node;
use crate::ids::{GroupId, NodeId};
use crate::job::Bookmark;
use crate::message::{Answer, Ask, Caller, Envelope, Message};

impl Node {
    pub(super) fn open_envelope(&mut self, envelope: Envelope) -> Result<()> {
        let membership = self.env.registry.membership();
        if membership.is_some_and(|(catalog, _)| catalog != envelope.catalog) || !self.env.mailbox.is_new(&envelope) {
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
        for message in envelope.messages {
            match message {
                Message::Retiring => self.env.mailbox.set_retiring(envelope.from_name.clone(), self.env.now),
                message => self.deliver(from, message)?,
            }
        }
        Ok(())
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
        if self.env.mailbox.heed(envelope) {
            self.each_group(|group, _| group.forget_progress_of(from));
            // This run may get a second copy of a write that the last one ran, and then say that it did nothing.
            self.router.lose_link(&mut self.env, from);
        }
        let leader = self.catalog.as_ref().and_then(|catalog| catalog.group.leader());
        self.env.is_vetted |= leader.is_some_and(|leader| [from, self.env.me].contains(&leader.node));
        Ok(true)
    }

    pub(super) fn deliver_own(&mut self) -> Result<()> {
        let me = self.env.me;
        self.env.mailbox.take_own(me).into_iter().try_for_each(|message| self.deliver(me, message))
    }

    fn deliver(&mut self, from: NodeId, message: Message) -> Result<()> {
        let env = &mut self.env;
        let Some(catalog) = &mut self.catalog else { return Ok(()) };
        match message {
            Message::Group { group, from: sender, to, body } => {
                let replica = match group {
                    GroupId::Catalog => Some(&mut catalog.group),
                    GroupId::Partition(partition) => {
                        self.partitions.get_mut(&partition).map(|replica| &mut replica.group)
                    }
                };
                if let Some(replica) = replica.filter(|replica| replica.id() == to && sender.node() == from) {
                    self.touched.extend(group.partition());
                    replica.receive(env, sender, body)?;
                }
            }
            Message::Region { partition, from: region, term, body } => {
                if env.catalog.topology.regions.contains_key(&region) {
                    self.with_replica(partition, |replica, env| replica.receive(env, (region, from, term), body))?;
                }
            }
            Message::Forward { attempt, term, ask } => {
                let caller = Caller { node: from, attempt };
                match ask {
                    Ask::Catalog(call) => catalog.call(env, caller, term, &call)?,
                    Ask::Item(request) => match Bookmark::of(&request) {
                        Some(Ok(bookmark)) => env.continue_export(caller, request.partition, bookmark),
                        Some(Err(error)) => env.answer(caller, error),
                        None if self.partitions.contains_key(&request.partition) => {
                            self.with_replica(request.partition, |replica, env| {
                                replica.call(env, caller, term, request)
                            })?;
                        }
                        None => env.answer(caller, Answer::retry("The partition's replicas are not in place yet.")),
                    },
                }
            }
            Message::Answer { attempt, answer } => self.router.hear(env, attempt, *answer),
            Message::Report(report) => {
                if let Some(leader) = &mut catalog.leader {
                    leader.hear_report(env, &mut catalog.group, from, *report);
                }
            }
            Message::Health(health) => {
                if let Some(leader) = &mut catalog.leader {
                    leader.hear_health(from, *health);
                }
            }
            Message::Marks(marks) => marks.into_iter().for_each(|(node, mark)| env.marks.raise(node, mark)),
            Message::Outvoted { partition, index } => {
                self.sums_at = env.now;
                self.with_replica(partition, |replica, env| {
                    replica.hear_outvoted(env, index);
                    Ok(())
                })?;
            }
            Message::Fenced => self.fence("a recovery has given up the member that it was"),
            Message::Grant(grant) => {
                let was_held = env.lease.is_held(env.now);
                env.lease.accept(grant);
                self.touched.extend(self.partitions.keys().filter(|_| !was_held));
            }
            Message::Ping { sent } => env.mailbox.send(from, Message::Pong { sent }),
            Message::Pong { sent } => catalog.hear_pong(env, from, sent),
            Message::Spent(spent) => {
                for spending in spent {
                    env.budgets.record(&env.catalog, spending, env.now);
                }
            }
            Message::Hello { .. } | Message::Identity { .. } | Message::Welcome { .. } | Message::Retiring => {}
        }
        Ok(())
    }

    pub(super) fn route_answers(&mut self) {
        for (Caller { node, attempt }, answer) in std::mem::take(&mut self.env.answers) {
            if node == self.env.me {
                self.router.hear(&mut self.env, attempt, answer);
            } else {
                self.env.mailbox.send(node, Message::Answer { attempt, answer: Box::new(answer) });
            }
        }
    }
}
