//! The files that change while a node runs: certificates, keys, and `orrery dev`'s faults.
//!
//! A file that has become unusable leaves what was last read from it in force.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use orrery_admin::DevControl;

use crate::state::{Files, State};
use crate::tls::{Tls, TlsFiles};
use crate::{Config, Keys, NodeError, NodeHandle};

/// At the start, unlike later, an unusable file stops the node.
pub fn read_files(config: &Config) -> Result<Files, NodeError> {
    Ok(Files {
        tls: Tls::new(TlsFiles::read(config)?, config)?,
        keys: config.keys.as_deref().map_or_else(|| Ok(Keys::unguessable()), Keys::read)?,
        control: read_control(config)?,
    })
}

pub fn control(node: &NodeHandle) -> Result<(), NodeError> {
    let state = node.state();
    let _alone = state.reloading.lock();
    let control = read_control(&state.config)?;
    if control != **state.control.load() {
        state.control.store(Arc::new(control));
        node.peers().reconsider();
    }
    Ok(())
}

pub fn secrets(node: &NodeHandle) -> Result<(), NodeError> {
    let state = node.state();
    let _alone = state.reloading.lock();
    let outcome = certificates(state).and(keys(state));
    state.reload_failing.store(outcome.is_err(), Ordering::Relaxed);
    outcome
}

fn read_control(config: &Config) -> Result<DevControl, NodeError> {
    let Some(path) = &config.dev_control else { return Ok(DevControl::default()) };
    DevControl::read(path).map_err(|error| NodeError::Unusable {
        flag: "--dev-control",
        path: path.clone(),
        cause: error.to_string(),
    })
}

fn certificates(state: &State) -> Result<(), NodeError> {
    let files = TlsFiles::read(&state.config)?;
    if files != state.tls.load().files {
        state.tls.store(Arc::new(Tls::new(files, &state.config)?));
        tracing::info!("loaded new certificates");
    }
    Ok(())
}

fn keys(state: &State) -> Result<(), NodeError> {
    let Some(folder) = &state.config.keys else { return Ok(()) };
    let keys = Keys::read(folder)?;
    if keys != **state.keys.load() {
        state.keys.store(Arc::new(keys));
        tracing::info!("loaded new keys");
    }
    Ok(())
}
