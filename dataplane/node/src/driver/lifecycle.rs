//! Starts a driver for the open store, waits for it to halt, and opens the store again if that is what it asks for.

use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use orrery_store::{RocksDisk, StoreError};
use parking_lot::Mutex;

use super::schedule::Schedule;
use super::{CurrentDriver, Driver, Halt, Workers};
use crate::NodeError;
use crate::parts::Parts;
use crate::storage::{self, Opened};

const STACK_BYTES: usize = 32 << 20;

/// The thread ends when the inbox is closed, as it is when the node fails.
pub fn spawn(opened: Option<Opened>, node: Arc<Parts>, current: CurrentDriver) -> Result<JoinHandle<()>, NodeError> {
    // Before this returns, so that no input finds the inbox without a recipient.
    let driver = match opened {
        Some(opened) => Some(install(opened, &node, &current)?),
        None => {
            storage::stand_in(&node);
            None
        }
    };
    let thread = thread::Builder::new().name("replication".into()).stack_size(STACK_BYTES);
    thread
        .spawn(move || run(driver, &node, &current).unwrap_or_else(|error| node.fail(error)))
        .map_err(NodeError::Thread)
}

fn install(
    Opened { disk, machine }: Opened,
    node: &Arc<Parts>,
    current: &CurrentDriver,
) -> Result<Arc<Driver>, NodeError> {
    // The catalog's lane is all but idle, so its thread is the sync's.
    let lanes = machine.lanes().count();
    let driver = Arc::new(Driver {
        machine,
        workers: Workers::start().map_err(NodeError::Thread)?,
        parts: node.clone(),
        disk,
        schedule: Schedule::new(lanes, lanes),
        callers: (0..lanes).map(|_| Mutex::default()).collect(),
        calls: 0.into(),
        report_at: Mutex::default(),
        throttled_bytes: 0.into(),
        halt: Mutex::default(),
    });
    current.store(Some(driver.clone()));
    let recipient = driver.clone();
    if !node.inbox.deliver_to(move |entry| recipient.take(entry)) {
        driver.halt(Halt::Stop);
    }
    Ok(driver)
}

fn run(mut driver: Option<Arc<Driver>>, node: &Arc<Parts>, current: &CurrentDriver) -> Result<(), NodeError> {
    let (folder, reopen) =
        (&node.state.folder, || storage::reopen(node)?.map(|opened| install(opened, node, current)).transpose());
    while let Some(driver) = driver.take().map_or_else(reopen, |driver| Ok(Some(driver)))? {
        let (halt, disk) = drive(driver, node, current);
        match halt? {
            Halt::Stop => {
                RocksDisk::close(disk);
                break;
            }
            Halt::Fenced(reason) => {
                RocksDisk::close(disk);
                return Err(folder.fence(reason));
            }
            Halt::Reopen => match RocksDisk::close_and_exchange(disk) {
                Ok(()) | Err(StoreError::Full(_)) => {}
                Err(cause) => return Err(folder.stop_for(cause)),
            },
        }
    }
    Ok(())
}

/// Returns once no thread has the driver any more.
fn drive(driver: Arc<Driver>, node: &Arc<Parts>, current: &CurrentDriver) -> (Result<Halt, NodeError>, Arc<RocksDisk>) {
    let served = thread::scope(|scope| {
        for (number, driver) in driver.machine.lanes().skip(1).map(|lane| (lane.0, &driver)) {
            let thread = thread::Builder::new().name("replication".into()).stack_size(STACK_BYTES);
            thread.spawn_scoped(scope, move || driver.serve(number)).inspect_err(|_| driver.halt(Halt::Stop))?;
        }
        driver.serve(0);
        Ok(())
    });
    storage::stand_in(node);
    current.store(None);
    node.state.forget_disk();
    // This waits for the jobs that are running.
    driver.workers.stop();
    while Arc::strong_count(&driver) > 1 {
        thread::sleep(Duration::from_millis(1));
    }
    let halt = driver.halt.lock().take().unwrap_or(Halt::Stop);
    (served.map(|()| halt).map_err(NodeError::Thread), driver.disk.clone())
}
