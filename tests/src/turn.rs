//! Lets one large account run at a time, so that tests on a small machine do not starve each other into elections.

use std::sync::{Condvar, Mutex};
use std::thread::{self, ThreadId};

/// The test whose turn it is, and how many accounts it runs.
static HOLDER: Mutex<Option<(ThreadId, usize)>> = Mutex::new(None);
static RELEASED: Condvar = Condvar::new();

pub struct Turn(());

impl Turn {
    /// A test that has the turn may take it again, to run a second account.
    pub fn take() -> Turn {
        let me = thread::current().id();
        let taken = |holder: &mut Option<(ThreadId, usize)>| holder.is_some_and(|(thread, _)| thread != me);
        let mut holder = RELEASED.wait_while(HOLDER.lock().unwrap(), taken).unwrap();
        holder.get_or_insert((me, 0)).1 += 1;
        Turn(())
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let mut holder = HOLDER.lock().unwrap();
        *holder = holder.map(|(thread, count)| (thread, count - 1)).filter(|(_, count)| *count > 0);
        RELEASED.notify_all();
    }
}
