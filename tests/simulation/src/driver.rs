//! Does for a node what the real driver's threads do, one step at a time.
//!
//! Each lane's turn, the beginning and the end of each sync, and the two halves of a direct read are events of their
//! own, some random time apart. So the seed draws their interleavings, as a scheduler would.

use std::time::Duration;

use orrery_model::Reply;
use orrery_replication::{Call, CallId, Effort, Event, Input, LaneId, Output, Unserved, Work};
use orrery_store::{Result, StoreError};
use rand::RngExt;

use crate::machine::{Duty, Process};
use crate::trace::Step;
use crate::world::Happening;
use crate::{World, millis};

const BARRIER_PATIENCE: Duration = millis(40);

impl World {
    fn process_at(&mut self, index: usize) -> &mut Process {
        self.machines[index].process.as_mut().expect("it runs")
    }

    fn micros_up_to(&mut self, most: u64) -> Duration {
        Duration::from_micros(self.rng.random_range(0..most))
    }

    fn schedule_duty(&mut self, index: usize, after: Duration, duty: Duty) {
        self.schedule(self.now() + after, Happening::Duty { index, boot: self.machines[index].boots, duty });
    }

    fn schedule_turn(&mut self, index: usize, lane: LaneId, at: Duration) {
        let (now, (_, turn_at)) = (self.now(), &mut self.process_at(index).lanes[lane.0]);
        if turn_at.is_none_or(|scheduled| at < scheduled) {
            *turn_at = Some(at);
            self.schedule_duty(index, at - now, Duty::Turn(lane));
        }
    }

    /// For a process that has started, or goes on after a pause.
    pub(crate) fn rouse(&mut self, index: usize) {
        let process = self.process_at(index);
        let (inputs, lanes) = (std::mem::take(&mut process.inbox), process.node.lanes());
        let reads = Vec::from_iter(process.waiting_reads.keys().chain(process.ready_reads.keys()).copied());
        inputs.into_iter().for_each(|input| self.arrive(index, input));
        lanes.for_each(|lane| self.schedule_turn(index, lane, self.now()));
        reads.into_iter().for_each(|call| self.schedule_duty(index, Duration::ZERO, Duty::Read(call)));
        self.schedule_sync(index, Duration::ZERO);
    }

    pub(crate) fn arrive(&mut self, index: usize, input: Input) {
        let (process, mut sorted) = (self.process_at(index), Vec::new());
        let mut deliver = |lane, work| sorted.push((lane, work));
        match input {
            input if process.is_paused => process.inbox.push(input),
            Input::Call(call, Call::Item(request)) => match process.node.begin_read(&request, &mut deliver) {
                Some(read) if read.is_ready() => {
                    process.ready_reads.insert(call, (request, read));
                    let delay = self.micros_up_to(100);
                    self.schedule_duty(index, delay, Duty::Read(call));
                }
                Some(read) => {
                    process.waiting_reads.insert(call, (request, read));
                    self.schedule_duty(index, BARRIER_PATIENCE, Duty::Read(call));
                }
                None => process.node.sort(Input::Call(call, Call::Item(request)), &mut deliver),
            },
            input => process.node.sort(input, &mut deliver),
        }
        sorted.into_iter().for_each(|(lane, work)| self.give(index, lane, work));
    }

    fn give(&mut self, index: usize, lane: LaneId, work: Work) {
        self.process_at(index).lanes[lane.0].0.push(work);
        // The time of a turn, in which further work gathers. Now and then the thread has lost its core.
        let most = if self.rng.random_ratio(1, 200) { self.lane_delay_max.as_micros() as u64 } else { 0 };
        let busy = self.micros_up_to(most.max(300));
        self.schedule_turn(index, lane, self.now() + busy);
    }

    pub(crate) fn perform(&mut self, index: usize, duty: Duty) {
        let (now, name) = (self.now(), self.machines[index].name.clone());
        let _span = tracing::info_span!("", at = ?now, node = %name).entered();
        let process = self.process_at(index);
        let is_current = match duty {
            Duty::Turn(lane) => process.lanes[lane.0].1.take_if(|at| *at == now).is_some(),
            Duty::Sync => std::mem::take(&mut process.sync.is_scheduled),
            Duty::Read(_) => true,
        };
        let outcome = match duty {
            _ if !is_current || process.is_paused => return,
            Duty::Turn(lane) => self.take_turn(index, lane),
            Duty::Sync => self.step_sync(index),
            Duty::Read(call) => return self.finish_read(index, call),
        };
        match outcome {
            Ok(()) => {}
            Err(StoreError::Io(_)) => self.lose_power(index),
            Err(StoreError::Full(_) | StoreError::Corrupt(_)) => self.stop_by_itself(index),
            Err(error) => panic!("{name} failed: {error}"),
        }
    }

    fn take_turn(&mut self, index: usize, lane: LaneId) -> Result<()> {
        self.tell_room(index);
        let (now, process, mut outputs) = (self.now(), self.process_at(index), Vec::new());
        let work = std::mem::take(&mut process.lanes[lane.0].0);
        let wake_at = process.node.advance(lane, work, &mut |output| outputs.push(output));
        let wake_at = wake_at.map(|wake_at| process.clock.true_time(wake_at));
        let ready: Vec<_> = process.waiting_reads.extract_if(.., |_, (_, read)| read.is_ready()).collect();
        for (call, read) in ready {
            self.process_at(index).ready_reads.insert(call, read);
            let delay = self.micros_up_to(300);
            self.schedule_duty(index, delay, Duty::Read(call));
        }
        let is_fenced = outputs.iter().any(|output| matches!(output, Output::Fenced(_)));
        outputs.into_iter().for_each(|output| self.carry_out(index, output));
        match wake_at? {
            _ if is_fenced => {
                self.stop_by_itself(index);
                self.set_aside(index);
            }
            Some(at) => self.schedule_turn(index, lane, at.max(now + Duration::from_micros(50))),
            None => {}
        }
        Ok(())
    }

    fn schedule_sync(&mut self, index: usize, after: Duration) {
        let sync = &mut self.process_at(index).sync;
        if (sync.is_wanted || sync.pending.is_some()) && !std::mem::replace(&mut sync.is_scheduled, true) {
            self.schedule_duty(index, after, Duty::Sync);
        }
    }

    /// Ends the sync that is under way, and begins the next.
    fn step_sync(&mut self, index: usize) -> Result<()> {
        let (process, mut synced) = (self.process_at(index), Vec::new());
        if let Some(pending) = process.sync.pending.take() {
            process.node.finish_sync(pending, &mut |lane, work| synced.push((lane, work)))?;
        }
        if std::mem::take(&mut process.sync.is_wanted) {
            process.sync.pending = process.node.begin_sync()?;
        }
        synced.into_iter().for_each(|(lane, work)| self.give(index, lane, work));
        let usual = self.sync_time + self.machines[index].sync_delay;
        let time = usual / 2 + self.micros_up_to(usual.as_micros() as u64 + 1);
        self.schedule_sync(index, time);
        Ok(())
    }

    fn finish_read(&mut self, index: usize, call: CallId) {
        let (process, mut sorted) = (self.process_at(index), Vec::new());
        let Some((request, read)) = process.ready_reads.remove(&call).or_else(|| process.waiting_reads.remove(&call))
        else {
            return;
        };
        let finish = |effort| process.node.finish_read(&read, &request, effort);
        match finish(Effort::Brief)
            .or_else(|why| if why == Unserved::NeedsFullEffort { finish(Effort::Full) } else { Err(why) })
        {
            Ok(reply) => {
                self.direct_reads += 1;
                return self.reply(index, call, reply);
            }
            Err(_) => {
                process.node.sort(Input::Call(call, Call::Item(request)), &mut |lane, work| sorted.push((lane, work)))
            }
        }
        sorted.into_iter().for_each(|(lane, work)| self.give(index, lane, work));
    }

    fn reply(&mut self, index: usize, call: CallId, reply: Reply) {
        assert_ne!(reply.status, 500, "{reply:?}");
        assert!(self.process_at(index).open_calls.remove(&call), "{call:?} was answered twice");
        self.answers.insert(call, Some(reply));
    }

    fn carry_out(&mut self, from: usize, output: Output) {
        let (now, boot) = (self.now(), Some(self.machines[from].boots));
        match output {
            Output::Work(lane, work) => self.give(from, lane, work),
            Output::Sync => {
                self.process_at(from).sync.is_wanted = true;
                let delay = self.micros_up_to(50);
                self.schedule_sync(from, delay);
            }
            Output::Send { peer, envelope } => self.transmit(from, &peer, envelope),
            Output::Reply(call, reply) => self.reply(from, call, reply),
            Output::Job(job) => {
                let duration = millis(if self.rng.random_ratio(1, 20) { 60 } else { 2 }).mul_f64(self.rng.random());
                let input = Input::JobDone(job.run());
                self.schedule(now + duration + self.job_delay, Happening::Arrival { to: from, boot, input });
            }
            Output::Catalog(catalog) => {
                self.process_at(from).catalog = Some(catalog.clone());
                if self.catalogs.last().is_none_or(|(_, newest)| newest.version() < catalog.version()) {
                    self.catalogs.push((now, catalog.clone()));
                    self.record(from, Step::Catalog(catalog));
                }
            }
            Output::Fenced(reason) => tracing::info!(reason, "fenced"),
            Output::Event(Event::Replicated { .. }) => {}
            Output::Event(event) => {
                self.record(from, Step::Event(event.clone()));
                self.events.push(event);
            }
        }
    }
}
