//! Loads the account and its containers from the user's files, and notices when those change.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use orrery_admin::desired::desired_account;
use orrery_command::{Failure, Output};
use orrery_crds::manifest::{self, Manifests};
use orrery_crds::{Container, CosmosAccount, CosmosAccountSpec, validate};

const WATCH_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Clone, Debug, PartialEq)]
pub struct Resources {
    pub account: CosmosAccount,
    pub containers: Vec<Container>,
}

impl Resources {
    fn one_node() -> Resources {
        let spec = CosmosAccountSpec { nodes_per_region: 1, ..CosmosAccountSpec::with_regions(&["Local"]) };
        Resources { account: CosmosAccount::new("orrery", spec), containers: Vec::new() }
    }

    fn of(manifests: Manifests) -> Result<Resources, String> {
        let [account] = <[_; 1]>::try_from(manifests.accounts).map_err(|accounts| match accounts.as_slice() {
            [] => "the files hold no CosmosAccount: add one, or name its file with another -f".to_owned(),
            several => {
                let names = several.iter().map(account_name).collect::<Vec<_>>().join(", ");
                format!("the files hold several accounts ({names}): run one `orrery dev` for each, on its own --port")
            }
        })?;
        let containers = manifests.containers;
        for (index, container) in containers.iter().enumerate() {
            let (name, wanted, present) = (container_name(container), &container.spec.account, account_name(&account));
            if wanted != present {
                return Err(format!("Container {name}: spec.account: is {wanted:?}, but the account is {present:?}"));
            }
            if let Some(twin) = containers[..index].iter().find(|other| link(other) == link(container)) {
                let (twin, link) = (container_name(twin), link(container));
                return Err(format!("Container {name}: Container {twin} already describes {link}: change spec.id"));
            }
        }
        Ok(Resources { account, containers })
    }

    /// In the order of the file.
    pub fn regions(&self) -> Vec<String> {
        self.account.spec.locations.iter().map(|location| location.location_name.clone()).collect()
    }

    /// Each with its region. The witness has none.
    pub fn nodes(&self) -> BTreeMap<String, Option<String>> {
        let desired = desired_account(&self.account, |_| String::new(), |_| String::new());
        let mut nodes: BTreeMap<_, _> = desired.witness.into_iter().map(|witness| (witness.name, None)).collect();
        for region in desired.regions {
            nodes.extend(region.nodes.into_iter().map(|node| (node.name, Some(region.name.clone()))));
        }
        nodes
    }

    pub fn extra_hosts(&self) -> Vec<String> {
        self.account.spec.tls.iter().flat_map(|tls| tls.extra_hosts.clone()).collect()
    }

    /// Refuses what an API server would refuse as an update.
    pub fn check_against(&self, account: Option<&CosmosAccount>, containers: &[Container]) -> Result<(), Failure> {
        let name = account_name(&self.account);
        if let Some(old) = account.map(account_name).filter(|old| *old != name) {
            return Err(Failure::Invalid(format!(
                "the data is of account {old}, and cannot become that of {name}: use its files, or another --data"
            )));
        }
        let invalid = |kind, name, problems| Failure::Invalid(format!("{kind} {name}: {problems}"));
        if account.is_some() {
            validate(&self.account, account).map_err(|problems| invalid("CosmosAccount", name, problems))?;
        }
        for container in &self.containers {
            let name = container_name(container);
            if let Some(old) = containers.iter().find(|old| container_name(old) == name) {
                validate(container, Some(old)).map_err(|problems| invalid("Container", name, problems))?;
            }
        }
        Ok(())
    }
}

pub fn account_name(account: &CosmosAccount) -> &str {
    account.metadata.name.as_deref().unwrap_or_default()
}

pub fn container_name(container: &Container) -> &str {
    container.metadata.name.as_deref().unwrap_or_default()
}

/// `database/id`, which two resources cannot share.
pub fn link(container: &Container) -> String {
    format!("{}/{}", container.spec.database, container.id())
}

/// Each file with its inode, length and time, if it is there. Editors replace files as often as they write to them.
type Fingerprint = Vec<(PathBuf, Option<(u64, u64, Option<SystemTime>)>)>;

pub struct Files {
    paths: Vec<PathBuf>,
    no_throttle: bool,
    loaded: Fingerprint,
    output: Output,
}

impl Files {
    pub fn new(paths: Vec<PathBuf>, no_throttle: bool, output: Output) -> Files {
        Files { paths, no_throttle, loaded: Vec::new(), output }
    }

    pub fn load(&mut self) -> Result<Resources, Failure> {
        self.loaded = self.fingerprint();
        let mut resources = if self.paths.is_empty() {
            Resources::one_node()
        } else {
            let manifests = manifest::load(&self.paths).map_err(|error| Failure::Invalid(error.to_string()))?;
            if !manifests.skipped.is_empty() {
                self.output.say(format_args!("skipped, as not for Orrery: {}", manifests.skipped.join(", ")));
            }
            Resources::of(manifests).map_err(Failure::Invalid)?
        };
        if resources.account.spec.backup.is_some() {
            self.output.say("spec.backup has no effect here: run `orrery backup` yourself");
        }
        resources.account.spec.enforce_throughput &= !self.no_throttle;
        Ok(resources)
    }

    /// Resolves once the files differ from those last loaded and have come to rest, so that half a file is not taken
    /// for the removal of its other half.
    pub async fn changed(&self) {
        let is_pipe = |path: &PathBuf| path.metadata().is_ok_and(|found| !found.is_file() && !found.is_dir());
        if self.paths.is_empty() || self.paths.iter().any(is_pipe) {
            return std::future::pending().await;
        }
        let mut previous = self.loaded.clone();
        loop {
            tokio::time::sleep(WATCH_INTERVAL).await;
            let present = self.fingerprint();
            if present != self.loaded && present == previous {
                return;
            }
            previous = present;
        }
    }

    fn fingerprint(&self) -> Fingerprint {
        let mark = |file: PathBuf| {
            let found = file.metadata().ok().map(|found| (found.ino(), found.len(), found.modified().ok()));
            (file, found)
        };
        manifest::files(&self.paths).unwrap_or_default().into_iter().map(mark).collect()
    }
}
