//! Processor time, as Linux counts it. Asking a process for its own metric would add to it.

use std::fs;
use std::time::{Duration, Instant};

use nix::time::ClockId;
use nix::unistd::Pid;

/// Longer than the pause after which a node begins to compact.
const CALM_WINDOW: Duration = Duration::from_millis(1_200);
const CALM_SHARE_MAX: f64 = 0.15;
const CALM_PATIENCE: Duration = Duration::from_secs(120);

/// Some processes, with all that they have started.
#[derive(Clone, Default)]
pub struct Processes(Vec<i32>);

pub struct Thread {
    pub id: i32,
    pub name: String,
    pub time: Duration,
}

impl Processes {
    pub fn under(roots: impl IntoIterator<Item = i32>) -> Processes {
        Processes(roots.into_iter().collect())
    }

    pub fn time(&self) -> Duration {
        let (mut left, mut sum) = (self.0.clone(), Duration::ZERO);
        while let Some(pid) = left.pop() {
            let children = fs::read_to_string(format!("/proc/{pid}/task/{pid}/children")).unwrap_or_default();
            left.extend(children.split_whitespace().map(|child| child.parse::<i32>().unwrap()));
            let time = ClockId::pid_cpu_clock_id(Pid::from_raw(pid)).and_then(ClockId::now);
            sum += time.map_or(Duration::ZERO, Duration::from);
        }
        sum
    }

    /// Until the work that a load has left behind is done, so that it does not slow the next side's turn.
    pub fn wait_until_calm(&self) {
        let (began, mut before) = (Instant::now(), self.time());
        while began.elapsed() < CALM_PATIENCE {
            std::thread::sleep(CALM_WINDOW);
            let now = self.time();
            if now.saturating_sub(std::mem::replace(&mut before, now)) < CALM_WINDOW.mul_f64(CALM_SHARE_MAX) {
                return;
            }
        }
    }
}

pub fn threads(pid: i32) -> Vec<Thread> {
    let thread = |task: fs::DirEntry| {
        let read = |file: &str| fs::read_to_string(task.path().join(file)).ok();
        let time = Duration::from_nanos(read("schedstat")?.split_whitespace().next()?.parse().ok()?);
        Some(Thread { id: task.file_name().to_str()?.parse().ok()?, name: read("comm")?.trim().to_owned(), time })
    };
    fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten().filter_map(thread).collect()
}
