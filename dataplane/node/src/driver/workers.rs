//! The threads that run queries, scripts and whatever else is too slow for a lane, shared fairly among containers.
//!
//! A container may start another job only while it runs fewer than there are free threads. So one has at most half of
//! them, a second at most a quarter, and a newcomer finds one free. Among those that may, the one that has lately had
//! the least time goes first.
//!
//! Threads alone do not share the cores: eight scripts that loop would take most of two. So only a few threads run at
//! the normal priority, for containers that ask for little. The rest yield to whatever else wants the core, and a job
//! that turns out to be long joins them.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::mpsc::{self, SyncSender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use orrery_model::ContainerId;
use parking_lot::Mutex;

/// The script engine and the query parser recurse, within limits of their own. Untouched pages cost nothing.
const STACK_BYTES: usize = 32 << 20;
const BACKGROUND_THREADS_PER_CORE: usize = 8;
const BACKGROUND_THREADS_MAX: usize = 64;
/// Such a thread gets about a thirtieth of a core that another wants.
const BACKGROUND_NICENESS: i32 = 15;
/// A container's use of the workers counts for half as much after this long. It asks for little while that use is less
/// than a thread that is always busy would soon have.
const HALF_LIFE: Duration = Duration::from_millis(500);
const LITTLE_USE: Duration = Duration::from_millis(250);

type Job = Box<dyn FnOnce() + Send>;

pub struct Workers(Arc<Mutex<Pool>>);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Priority {
    Normal = 0,
    Background = 1,
}

struct Pool {
    /// `None` is the node's own upkeep. Replication and admission bound the queues.
    shares: BTreeMap<Option<ContainerId>, Share>,
    /// By priority: the threads that wait for a job, and how many more may run.
    idle: [Vec<SyncSender<Assignment>>; 2],
    free: [usize; 2],
    threads: Vec<JoinHandle<()>>,
    /// The threads that run a job at the normal priority.
    favoured: Vec<(Thread, Option<ContainerId>)>,
    is_stopped: bool,
}

struct Share {
    queued: VecDeque<Job>,
    /// By priority.
    running: [usize; 2],
    used: Duration,
    used_as_of: Instant,
}

/// The thread's own sender comes with each job, so that it ends once the pool has dropped that.
struct Assignment(Option<ContainerId>, Job, SyncSender<Assignment>);

impl Share {
    /// Adds the time of the jobs that are running.
    fn update(&mut self, now: Instant) {
        let elapsed = now - std::mem::replace(&mut self.used_as_of, now);
        let running = self.running.iter().sum::<usize>() as u32;
        self.used =
            self.used.mul_f64(0.5_f64.powf(elapsed.div_duration_f64(HALF_LIFE))) + elapsed.min(HALF_LIFE) * running;
    }

    fn next_priority(&self, is_upkeep: bool, free: [usize; 2]) -> Option<Priority> {
        let may_have = |priority: &Priority| self.running[*priority as usize] < free[*priority as usize];
        let normal = (!is_upkeep && self.used < LITTLE_USE).then_some(Priority::Normal);
        normal.into_iter().chain([Priority::Background]).find(may_have).filter(|_| !self.queued.is_empty())
    }
}

impl Workers {
    pub fn start() -> std::io::Result<Workers> {
        let cores = thread::available_parallelism().map_or(1, usize::from);
        let free = [cores.max(2), (cores * BACKGROUND_THREADS_PER_CORE).min(BACKGROUND_THREADS_MAX)];
        let (shares, idle, threads, favoured) = Default::default();
        let workers = Workers(Arc::new(Mutex::new(Pool { shares, idle, free, threads, favoured, is_stopped: false })));
        // A thread inherits its priority and cannot raise it, so these cannot be left for a worker to start.
        for _ in 0..free[Priority::Normal as usize] {
            let mut pool = workers.0.lock();
            let thread = workers.spawn(&mut pool, Priority::Normal)?;
            pool.idle[Priority::Normal as usize].push(thread);
        }
        Ok(workers)
    }

    /// After a stop the job is dropped.
    pub fn run(&self, container: Option<ContainerId>, job: impl FnOnce() + Send + 'static) {
        let (mut pool, now) = (self.0.lock(), Instant::now());
        if !pool.is_stopped {
            let none = || Share { queued: VecDeque::new(), running: [0; 2], used: Duration::ZERO, used_as_of: now };
            pool.shares.entry(container).or_insert_with(none).queued.push_back(Box::new(job));
            self.assign(&mut pool, now);
        }
    }

    /// Call it now and then, from a thread of the normal priority. A thread cannot get that back, so it is replaced.
    pub fn demote_long_jobs(&self) {
        let (mut pool, now) = (self.0.lock(), Instant::now());
        for (thread, owner) in pool.favoured.clone() {
            let is_long = |share: &mut Share| {
                share.update(now);
                share.used > LITTLE_USE
            };
            if pool.free[Priority::Background as usize] > 0
                && pool.shares.get_mut(&owner).is_some_and(is_long)
                && let Ok(replacement) = self.spawn(&mut pool, Priority::Normal)
            {
                thread.lower_priority();
                pool.favoured.retain(|(other, _)| *other != thread);
                pool.release(owner, Priority::Normal, Some(replacement));
                pool.occupy(owner, Priority::Background);
                pool.threads.retain(|thread| !thread.is_finished());
            }
        }
    }

    /// Drops the jobs that have not begun, and waits for the others.
    pub fn stop(&self) {
        let mut pool = self.0.lock();
        pool.is_stopped = true;
        let (dropped, threads) =
            ((std::mem::take(&mut pool.shares), std::mem::take(&mut pool.idle)), std::mem::take(&mut pool.threads));
        drop(pool);
        drop(dropped);
        threads.into_iter().for_each(|thread| drop(thread.join()));
    }

    fn assign(&self, pool: &mut Pool, now: Instant) {
        pool.shares.retain(|_, share| {
            share.update(now);
            !share.queued.is_empty() || share.running != [0; 2] || share.used > LITTLE_USE / 100
        });
        loop {
            let ready = pool.shares.iter().filter_map(|(owner, share)| {
                Some((share.used, *owner, share.next_priority(owner.is_none(), pool.free)?))
            });
            let Some((_, owner, priority)) = ready.min_by_key(|(used, ..)| *used) else { return };
            let thread = pool.idle[priority as usize].pop().map_or_else(|| self.spawn(pool, priority), Ok);
            // Without a thread, the job waits for the next that ends or arrives.
            let Ok(thread) = thread else { return };
            let job = pool.shares.get_mut(&owner).and_then(|share| share.queued.pop_front());
            pool.occupy(owner, priority);
            job.into_iter().for_each(|job| drop(thread.send(Assignment(owner, job, thread.clone()))));
        }
    }

    fn spawn(&self, pool: &mut Pool, priority: Priority) -> std::io::Result<SyncSender<Assignment>> {
        let ((sender, assignments), workers) = (mpsc::sync_channel(1), Workers(self.0.clone()));
        let work = move || {
            let thread = Thread::current();
            if priority == Priority::Background {
                thread.lower_priority();
            }
            for Assignment(owner, job, sender) in assignments {
                if priority == Priority::Normal {
                    workers.0.lock().favoured.push((thread, owner));
                }
                job();
                workers.finish(owner, (thread, priority), sender);
            }
        };
        pool.threads.push(thread::Builder::new().name("worker".into()).stack_size(STACK_BYTES).spawn(work)?);
        Ok(sender)
    }

    fn finish(
        &self,
        owner: Option<ContainerId>,
        (thread, priority): (Thread, Priority),
        sender: SyncSender<Assignment>,
    ) {
        let (mut pool, now) = (self.0.lock(), Instant::now());
        let is_favoured = pool.favoured.extract_if(.., |(other, _)| *other == thread).count() > 0;
        let Some(share) = pool.shares.get_mut(&owner) else { return };
        share.update(now);
        if is_favoured {
            pool.release(owner, Priority::Normal, Some(sender));
        } else {
            // One that was demoted ends.
            pool.release(owner, Priority::Background, (priority == Priority::Background).then_some(sender));
        }
        self.assign(&mut pool, now);
    }
}

impl Pool {
    fn occupy(&mut self, owner: Option<ContainerId>, priority: Priority) {
        self.shares.entry(owner).and_modify(|share| share.running[priority as usize] += 1);
        self.free[priority as usize] -= 1;
    }

    fn release(&mut self, owner: Option<ContainerId>, priority: Priority, thread: Option<SyncSender<Assignment>>) {
        self.shares.entry(owner).and_modify(|share| share.running[priority as usize] -= 1);
        self.free[priority as usize] += 1;
        self.idle[priority as usize].extend(thread);
    }
}

/// Only Linux has a priority for each thread.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Thread {
    id: thread::ThreadId,
    #[cfg(target_os = "linux")]
    task: rustix::process::Pid,
}

impl Thread {
    fn current() -> Thread {
        Thread {
            id: thread::current().id(),
            #[cfg(target_os = "linux")]
            task: rustix::thread::gettid(),
        }
    }

    fn lower_priority(self) {
        #[cfg(target_os = "linux")]
        let _ = rustix::process::setpriority_process(Some(self.task), BACKGROUND_NICENESS);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::RwLock;

    use super::*;

    #[test]
    fn containers_whose_jobs_never_end_leave_a_thread_for_another() {
        let (workers, gate, (started, starts)) =
            (Workers::start().unwrap(), Arc::new(RwLock::new(())), mpsc::channel());
        let closed = gate.write().unwrap();
        for container in [1, 2, 3].map(ContainerId).into_iter().flat_map(|container| [container; 200]) {
            let gate = gate.clone();
            workers.run(Some(container), move || drop(gate.read()));
        }
        workers.run(Some(ContainerId(4)), move || started.send(()).unwrap());
        starts.recv_timeout(Duration::from_secs(60)).unwrap();
        drop(closed);
        workers.stop();
    }

    #[cfg(target_os = "linux")]
    #[test]
    fn a_job_that_turns_out_long_loses_its_priority_and_the_next_container_has_it() {
        let niceness = || rustix::process::getpriority_process(Some(rustix::thread::gettid())).unwrap();
        let (workers, normal, (report, reports)) = (Workers::start().unwrap(), niceness(), mpsc::channel());
        for container in [1, 2, 3].map(ContainerId) {
            let report = report.clone();
            workers.run(Some(container), move || {
                let first = niceness();
                while niceness() < BACKGROUND_NICENESS {
                    thread::sleep(Duration::from_millis(1));
                }
                report.send(first).unwrap();
            });
            let mut rounds = (0..6_000).map(|_| {
                workers.demote_long_jobs();
                reports.recv_timeout(Duration::from_millis(10))
            });
            assert_eq!(rounds.find_map(Result::ok), Some(normal));
        }
        workers.stop();
    }

    #[test]
    fn every_job_of_a_busy_container_runs_in_the_end() {
        let (workers, (done, all)) = (Workers::start().unwrap(), mpsc::channel());
        for (number, done) in (0..1_000).map(|number| (number, done.clone())) {
            workers.run(Some(ContainerId(1)), move || done.send(number).unwrap());
        }
        drop(done);
        assert_eq!(all.into_iter().sum::<u32>(), 499_500);
        workers.stop();
    }
}
