//! What a backup says of itself: whose it is, and how far it can be trusted.

use orrery_command::Output;
use serde::{Deserialize, Serialize};

use crate::schema::{SavedContainer, SavedDatabase};

pub const FORMAT: u64 = 1;

#[derive(Serialize, Deserialize)]
pub struct Manifest {
    pub format: u64,
    pub account: String,
    /// The first release recorded none.
    pub origin: Option<Origin>,
    pub databases: Vec<SavedDatabase>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Origin {
    /// Tells the account from another of its name.
    pub identity: String,
    /// Nothing was left out with `--only`.
    pub is_whole_account: bool,
    /// The definitions are not from a copy of the catalog that may have been out of date.
    pub is_schema_confirmed: bool,
}

impl Manifest {
    /// Each with the id of its database.
    pub fn containers(&self) -> impl Iterator<Item = (&str, &SavedContainer)> {
        self.databases.iter().flat_map(|database| database.containers.iter().map(|saved| (&*database.id, saved)))
    }

    pub fn has_items(&self) -> bool {
        self.containers().any(|(_, saved)| saved.chunks().next().is_some())
    }

    pub fn is_partial(&self) -> bool {
        self.origin.as_ref().is_some_and(|origin| !origin.is_whole_account)
    }

    /// Why the backup is not known to be complete, if it is not.
    pub fn doubts(&self) -> Vec<String> {
        let mut doubts = Vec::new();
        if self.origin.as_ref().is_some_and(|origin| !origin.is_schema_confirmed) {
            doubts
                .push("the catalog had no leader in reach, so recent containers or definitions may be missing".into());
        }
        for (database, saved) in self.containers() {
            let moments = saved.partitions.iter().filter_map(|partition| partition.moment.as_ref());
            doubts.extend(moments.filter(|moment| !moment.is_complete).map(|moment| {
                format!("partition {} of {database}/{} may lack acknowledged writes", moment.range, saved.id())
            }));
        }
        doubts
    }

    pub fn warn_of_doubts(&self, name: &str, output: Output) {
        for doubt in self.doubts() {
            output.warn(format_args!("backup {name} is NOT KNOWN TO BE COMPLETE: {doubt}"));
        }
    }
}
