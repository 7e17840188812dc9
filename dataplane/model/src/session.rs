//! Session tokens.

use serde::{Deserialize, Serialize};

use crate::{Lsn, RegionId};

/// A lower bound on the state of one partition. A merged token may be one that no region issued, so each part is
/// tested by itself.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SessionToken {
    /// Tokens of one version list the same regions; SDKs throw otherwise.
    pub version: u64,
    pub lsn: Lsn,
    /// With multi-region writes, the sequence number of each origin's newest write, by ascending region.
    pub origins: Vec<(RegionId, u64)>,
}
