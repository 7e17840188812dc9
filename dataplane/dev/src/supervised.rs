//! Ties the life of a node or drainer to the `orrery dev` that started it, which cannot clean up after SIGKILL.

use nix::sys::signal::{Signal, raise};
use nix::unistd::{Pid, getppid};

/// Holds the supervisor's pid in the environment of its children.
pub const SUPERVISOR_VARIABLE: &str = "ORRERY_SUPERVISOR";

/// Does nothing in a process that `orrery dev` did not start.
pub fn die_with_supervisor() {
    let Some(supervisor) = std::env::var(SUPERVISOR_VARIABLE).ok().and_then(|pid| pid.parse().ok()) else { return };
    let die_if_orphaned = move || {
        if getppid() != Pid::from_raw(supervisor) {
            let _ = raise(Signal::SIGKILL);
        }
    };
    // The kernel's signal also ends a process that is stopped. It comes when the parent's *thread* ends, so `dev`
    // starts its children from its main thread.
    #[cfg(target_os = "linux")]
    if nix::sys::prctl::set_pdeathsig(Signal::SIGKILL).is_ok() {
        return die_if_orphaned();
    }
    std::thread::spawn(move || {
        loop {
            die_if_orphaned();
            std::thread::sleep(std::time::Duration::from_millis(100));
        }
    });
}
