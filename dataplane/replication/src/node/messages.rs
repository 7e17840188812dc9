//! Hands each message to the part of the node that it is for.

use orrery_store::Result;

use super::Node;
use crate::ids::{GroupId, NodeId};
use crate::message::{Answer, Ask, Caller, Envelope, Message};

impl Node {
    pub(super) fn open_envelope(&mut self, envelope: Envelope) -> Result<()> {
        let membership = self.env.registry.membership();
        if membership.is_some_and(|(catalog, _)| catalog != envelope.catalog) || !self.env.post.is_new(&envelope) {
            return Ok(());
        }
        let Envelope { catalog, from_name, from, to, messages, .. } = envelope;
        let Some(to) = to else {
            return messages.into_iter().try_for_each(|message| self.hear_by_name(catalog, &from_name, message));
        };
        // It may be meant for a disk that had this node's name before.
        let Some(from) = from.filter(|_| membership == Some((catalog, to))) else { return Ok(()) };
        self.env.post.learn(from, &from_name);
        for message in messages {
            match message {
                Message::Retiring => self.env.post.set_retiring(from_name.clone(), self.env.now),
                message => self.deliver(from, message)?,
            }
        }
        Ok(())
    }

    pub(super) fn deliver_own(&mut self) -> Result<()> {
        let me = self.env.me;
        self.env.post.take_own(me).into_iter().try_for_each(|message| self.deliver(me, message))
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
                let is_listed = env.catalog.topology.regions.contains_key(&region);
                if let Some(replica) = self.partitions.get_mut(&partition).filter(|_| is_listed) {
                    self.touched.insert(partition);
                    replica.receive(env, (region, from, term), body)?;
                }
            }
            Message::Forward { attempt, term, ask } => {
                let caller = Caller { node: from, attempt };
                match ask {
                    Ask::Catalog(call) => catalog.call(env, caller, term, &call)?,
                    Ask::Item(request) => match self.partitions.get_mut(&request.partition) {
                        Some(replica) => {
                            self.touched.insert(request.partition);
                            replica.call(env, caller, term, request)?;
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
            Message::Grant(grant) => {
                let was_held = env.lease.is_held(env.now);
                env.lease.accept(grant);
                self.touched.extend(self.partitions.keys().filter(|_| !was_held));
            }
            Message::Ping { sent } => env.post.send(from, Message::Pong { sent }),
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
                self.env.post.send(node, Message::Answer { attempt, answer: Box::new(answer) });
            }
        }
    }
}
