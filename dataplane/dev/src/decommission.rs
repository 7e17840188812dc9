//! Stops the nodes that the files no longer name, and decides whether their data may go with them.

use std::io::ErrorKind;
use std::path::Path;

use orrery_command::Output;

use crate::control::ProcessState;
use crate::fleet::Member;
use crate::supervisor::State;

/// What a node keeps until a person deletes it.
const SET_ASIDE: [&str; 3] = ["store.corrupt", "store.damaged", "store.fenced"];

impl State {
    /// The catalog lists a node for as long as any group counts on it, while the node's count of replicas leaves out
    /// the parent of a split.
    pub fn is_listed(&self, member: &Member) -> bool {
        let is_removed = |region: &String| !self.resources.regions().contains(region);
        let is_draining = |region: &String| self.status.regions.iter().any(|listed| listed.name == *region);
        self.node_state(&member.name).is_some()
            || member.region.as_ref().is_some_and(|region| is_removed(region) && is_draining(region))
    }

    /// Stops the nodes that the catalog has let go.
    pub fn decommission(&mut self) -> anyhow::Result<()> {
        let done = self.status.authoritative
            && self.status.generation == self.saved.generation
            && self.status.pending.is_empty();
        let gone = self.fleet.names(|member| done && member.leaving && !self.is_listed(member));
        if gone.is_empty() {
            return Ok(());
        }
        for name in &gone {
            let was_running = self.fleet.member(name).is_some_and(|member| member.state() == ProcessState::Running);
            self.fleet.dismiss(name);
            let region = self.saved.nodes.remove(name).flatten();
            let is_abandoned = region.as_ref().is_some_and(|region| self.status.abandoned.contains(region));
            dispose_of(&self.folder.node_data(name), is_abandoned, was_running, self.output);
            if let Some(region) = region.filter(|region| !self.saved.nodes.values().flatten().any(|r| r == region)) {
                self.ports.release(&region);
                self.faults.forget(&region);
                self.former_hubs.remove(&region);
            }
        }
        self.output.say(format_args!("removed: {}", gone.join(", ")));
        self.folder.save(&self.saved)?;
        self.write_control()
    }
}

fn dispose_of(data: &Path, is_abandoned: bool, was_running: bool, output: Output) {
    let set_aside = SET_ASIDE.into_iter().find(|name| data.join(name).try_exists().unwrap_or(true));
    let reason = match set_aside {
        _ if is_abandoned => "its region had not drained, and it may hold the only copy of some writes".to_owned(),
        Some(name) => format!("it holds {name}"),
        // The catalog also lets go of a member that a recovery has given up.
        None if !was_running => "its node was not running, and so was not seen to be emptied".to_owned(),
        None => {
            if let Some(error) = std::fs::remove_dir_all(data).err().filter(|it| it.kind() != ErrorKind::NotFound) {
                output.complain(format_args!("cannot delete {}: {error}", data.display()));
            }
            return;
        }
    };
    if data.exists() {
        output.say(format_args!("kept: {}, because {reason}; delete it when you can spare it", data.display()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_folder_of_a_node_that_was_seen_to_be_emptied_is_deleted() {
        let is_kept = |holding: &str, is_abandoned, was_running| {
            let temporary = tempfile::tempdir().unwrap();
            let data = temporary.path().join("node");
            std::fs::create_dir_all(data.join(holding)).unwrap();
            dispose_of(&data, is_abandoned, was_running, Output(|_, _| {}));
            data.join(holding).exists()
        };
        assert!(!is_kept("store", false, true));
        assert!(is_kept("store", true, true) && is_kept("store", false, false));
        assert!(["store.corrupt", "store.damaged", "store.fenced"].iter().all(|name| is_kept(name, false, true)));
    }
}
