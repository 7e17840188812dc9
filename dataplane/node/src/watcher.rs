//! The thread that follows what changes outside the process: certificates, keys, `orrery dev`'s faults, free space.
//!
//! It polls, because Kubernetes swaps a mounted Secret behind symbolic links, where a watch on the file sees nothing.
//! A file that has become unusable leaves what was last read from it in force.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use orrery_admin::DevControl;

use crate::peers::Peers;
use crate::state::{Files, Phase, State};
use crate::tls::{Tls, TlsFiles};
use crate::{Config, Keys, NodeError};

const CONTROL_INTERVAL: Duration = Duration::from_millis(40);
const INTERVAL: Duration = Duration::from_secs(1);

/// At the start, unlike later, an unusable file is an error.
pub fn read_files(config: &Config) -> Result<Files, NodeError> {
    Ok(Files {
        tls: Tls::new(TlsFiles::read(config)?, config)?,
        keys: config.keys.as_deref().map_or_else(|| Ok(Keys::unguessable()), Keys::read)?,
        control: read_control(config)?,
    })
}

fn read_control(config: &Config) -> Result<DevControl, NodeError> {
    let Some(path) = &config.dev_control else { return Ok(DevControl::default()) };
    DevControl::read(path).map_err(|error| NodeError::Unusable {
        flag: "--dev-control",
        path: path.clone(),
        cause: error.to_string(),
    })
}

pub fn spawn(state: Arc<State>, peers: Arc<Peers>) -> Result<(), NodeError> {
    let watcher = Watcher { state, peers };
    watcher.check_disk();
    std::thread::Builder::new().name("watcher".into()).spawn(move || watcher.run()).map_err(NodeError::Thread)?;
    Ok(())
}

struct Watcher {
    state: Arc<State>,
    peers: Arc<Peers>,
}

impl Watcher {
    fn run(self) {
        let pause = if self.state.config.dev_control.is_some() { CONTROL_INTERVAL } else { INTERVAL };
        let (mut control_problem, mut secrets_problem) = (None, None);
        let mut checked = Instant::now();
        while self.state.phase() < Phase::Stopped {
            std::thread::sleep(pause);
            warn_once(&mut control_problem, self.reload_control());
            if checked.elapsed() >= INTERVAL {
                checked = Instant::now();
                warn_once(&mut secrets_problem, self.reload_tls().and(self.reload_keys()));
                self.state.reload_failing.store(secrets_problem.is_some(), Ordering::Relaxed);
                self.check_disk();
            }
        }
    }

    fn reload_control(&self) -> Result<(), NodeError> {
        let control = read_control(&self.state.config)?;
        if control != **self.state.control.load() {
            self.state.control.store(Arc::new(control));
            self.peers.reconsider();
        }
        Ok(())
    }

    fn reload_tls(&self) -> Result<(), NodeError> {
        let files = TlsFiles::read(&self.state.config)?;
        if files != self.state.tls.load().files {
            self.state.tls.store(Arc::new(Tls::new(files, &self.state.config)?));
            tracing::info!("loaded new certificates");
        }
        Ok(())
    }

    fn reload_keys(&self) -> Result<(), NodeError> {
        let Some(folder) = &self.state.config.keys else { return Ok(()) };
        let keys = Keys::read(folder)?;
        if keys != **self.state.keys.load() {
            self.state.keys.store(Arc::new(keys));
            tracing::info!("loaded new keys");
        }
        Ok(())
    }

    fn check_disk(&self) {
        let Ok(volume) = self.state.folder.volume() else { return };
        let reserve_bytes = self.state.config.disk_reserve_bytes.unwrap_or(volume.default_reserve_bytes());
        let full = volume.available_bytes < reserve_bytes;
        match (self.state.disk_full.swap(full, Ordering::Relaxed), full) {
            (false, true) => tracing::error!(volume.available_bytes, reserve_bytes, "the disk is nearly full"),
            (true, false) => tracing::info!(volume.available_bytes, "the disk has room again"),
            _ => {}
        }
    }
}

fn warn_once(last: &mut Option<String>, outcome: Result<(), NodeError>) {
    let problem = outcome.err().map(|error| error.to_string());
    if let Some(problem) = problem.as_ref().filter(|_| problem != *last) {
        tracing::warn!("{problem}; what was read before stays in force");
    }
    *last = problem;
}
