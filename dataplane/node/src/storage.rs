//! Opens the store and the state machine on it, once it is clear that doing so destroys nothing.

use std::sync::Arc;
use std::time::Duration;

use orrery_model::status::AccountStatus;
use orrery_model::{Error, Reply};
use orrery_replication::{Call, Node, Owner};
use orrery_store::{Examined, RocksDisk, RocksOptions, StoreError, codec};

use crate::NodeError;
use crate::folder::Volume;
use crate::inbox::Entry;
use crate::parts::Parts;

const RETRY_PAUSE: Duration = Duration::from_millis(500);

pub struct Opened {
    pub disk: Arc<RocksDisk>,
    pub machine: Node,
}

/// `None` if the disk is too full for it.
pub fn open(node: &Parts) -> Result<Option<Opened>, NodeError> {
    let (state, folder) = (&node.state, &node.state.folder);
    let opened = examine(node).and_then(|examined| {
        let examined = match examined {
            Ok(examined) => examined,
            Err(refusal) => return Ok(Err(refusal)),
        };
        folder.raise_format()?;
        let disk = Arc::new(examined.open()?);
        let machine =
            Node::open(node.name(), disk.clone(), state.clock.clone(), rand::random(), state.config.tuning.clone())?;
        folder.spend_consent()?;
        Ok(Ok(Opened { disk, machine }))
    });
    match opened {
        Ok(opened) => {
            opened.map(|opened| Some(opened).inspect(|opened| state.adopt(&opened.disk, opened.machine.identity())))
        }
        Err(StoreError::Full(_)) => Ok(None),
        Err(cause) => Err(folder.give_up(cause)),
    }
}

fn examine(node: &Parts) -> Result<Result<Examined, NodeError>, StoreError> {
    let (config, folder) = (&node.state.config, &node.state.folder);
    let volume = folder.volume().ok();
    let spare_bytes = volume.map_or(RocksOptions::default().spare_bytes, Volume::default_reserve_bytes);
    let is_cramped = volume.is_some_and(|volume| volume.available_bytes < spare_bytes / 2);
    let examined = Examined::new(
        &folder.store_path(),
        RocksOptions { memory_bytes: config.store_bytes(), spare_bytes, is_cramped },
    )?;
    let owner = Owner::of(|space| examined.view(space))?;
    if let Some(Owner { name: owner, .. }) = owner.as_ref().filter(|owner| owner.name != config.name) {
        return Ok(Err(NodeError::Foreign {
            path: config.data.clone(),
            owner: owner.clone(),
            name: config.name.clone(),
        }));
    }
    if let Some(loss) = examined.loss() {
        if !owner.is_some_and(|owner| owner.has_peers) && !folder.accepts_loss() {
            return Ok(Err(folder.refuse_loss(loss)));
        }
        tracing::error!(loss, "the store has lost writes, and goes on from those before them");
        folder.keep_damaged(&examined.perishable_files()?)?;
    }
    Ok(Ok(examined))
}

/// Waits until there is room to open the store. `None` once the node is stopping.
pub fn reopen(node: &Parts) -> Result<Option<Opened>, NodeError> {
    let mut pause = Duration::ZERO;
    while node.inbox.pause(pause) {
        node.state.note_life();
        if let Some(opened) = open(node)? {
            return Ok(Some(opened));
        }
        let _ = node.state.folder.set_ballast(0);
        pause = RETRY_PAUSE;
    }
    Ok(None)
}

/// Answers for the state machine while there is none. What is meant for it means nothing to the next.
pub fn stand_in(node: &Arc<Parts>) {
    let own = Arc::downgrade(node);
    node.inbox.deliver_to(move |entry| {
        if let (Entry::Call(call, caller), Some(node)) = (entry, own.upgrade()) {
            let _ = caller.reply.send(refuse(&node, &call));
        }
    });
}

fn refuse(node: &Parts, call: &Call) -> Reply {
    let refusal = waiting_for_room(node);
    match call {
        Call::Status => {
            Reply::new(200, codec::encode_json(&AccountStatus { warnings: vec![refusal.message], ..<_>::default() }))
        }
        Call::Retire => Reply::new(200, ""),
        _ => refusal.into(),
    }
}

pub fn waiting_for_room(node: &Parts) -> Error {
    let name = node.name();
    Error::unavailable(match node.state.disk_full.load(std::sync::atomic::Ordering::Relaxed) {
        true => format!("The disk of {name} is full, and it waits for room to open its store. Enlarge the volume."),
        false => format!("{name} is opening its store again."),
    })
}
