//! Session tokens, and their form in `x-ms-session-token`: `range:version#lsn#region=sequence#…`, joined by commas.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::{Error, Lsn, RangeId, RegionId};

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

impl SessionToken {
    /// Raises each part to the higher of the two. As in the SDKs, the higher version decides which regions are listed.
    pub fn merge(&mut self, other: &SessionToken) {
        if other.version > self.version {
            self.origins.retain(|(region, _)| other.origins.iter().any(|(listed, _)| listed == region));
        }
        for &(region, sequence) in &other.origins {
            match self.origins.binary_search_by_key(&region, |(region, _)| *region) {
                Ok(at) => self.origins[at].1 = self.origins[at].1.max(sequence),
                Err(at) if other.version >= self.version => self.origins.insert(at, (region, sequence)),
                Err(_) => {}
            }
        }
        self.version = self.version.max(other.version);
        self.lsn = self.lsn.max(other.lsn);
    }

    /// The entries of a header.
    pub fn entries(header: &str) -> impl Iterator<Item = Result<(RangeId, SessionToken), Error>> {
        split(header).map(|entry| entry.and_then(|(range, token)| Ok((range, token.parse()?))))
    }

    /// Whether the header has an entry for a range with a higher id.
    pub fn names_range_after(header: &str, range: RangeId) -> bool {
        split(header).flatten().any(|(named, _)| named > range)
    }

    /// The merger of the header's entries for `range` and for the ranges that it was split from.
    pub fn binding(header: &str, range: RangeId, parents: &[RangeId]) -> Result<Option<SessionToken>, Error> {
        let mut merged: Option<SessionToken> = None;
        for entry in split(header) {
            let (named, token) = entry?;
            if named == range || parents.contains(&named) {
                let token = token.parse()?;
                match &mut merged {
                    Some(merged) => merged.merge(&token),
                    None => merged = Some(token),
                }
            }
        }
        Ok(merged)
    }
}

fn split(header: &str) -> impl Iterator<Item = Result<(RangeId, &str), Error>> {
    header.split(',').map(str::trim).filter(|entry| !entry.is_empty()).map(|entry| {
        let (range, token) = entry.split_once(':').ok_or_else(|| malformed(entry))?;
        Ok((RangeId(range.parse().map_err(|_| malformed(entry))?), token))
    })
}

fn malformed(text: &str) -> Error {
    Error::bad_request(format!("The session token provided '{text:.100}' is invalid. Pass it on as it was received."))
}

/// What follows the colon of an entry.
impl fmt::Display for SessionToken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}#{}", self.version, self.lsn.0)?;
        self.origins.iter().try_for_each(|(region, sequence)| write!(f, "#{}={sequence}", region.0))
    }
}

impl FromStr for SessionToken {
    type Err = Error;

    fn from_str(text: &str) -> Result<SessionToken, Error> {
        // SDKs write -1 for "none yet".
        let number = |part: &str| if part == "-1" { Ok(0) } else { part.parse::<u64>().map_err(|_| malformed(text)) };
        let mut parts = text.split('#');
        let first = number(parts.next().unwrap_or_default())?;
        let Some(lsn) = parts.next() else {
            // API versions before 2018-06-18 send an LSN alone.
            return Ok(SessionToken { lsn: Lsn(first), ..SessionToken::default() });
        };
        let mut origins = Vec::new();
        for part in parts {
            let (region, sequence) = part.split_once('=').ok_or_else(|| malformed(text))?;
            let region = region.parse().ok().map(RegionId).filter(|region| *region <= RegionId::MAX);
            origins.push((region.ok_or_else(|| malformed(text))?, number(sequence)?));
        }
        origins.sort_unstable();
        if origins.windows(2).any(|pair| pair[0].0 == pair[1].0) {
            return Err(malformed(text));
        }
        Ok(SessionToken { version: first, lsn: Lsn(number(lsn)?), origins })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn merged(left: &str, right: &str) -> String {
        let mut token: SessionToken = left.parse().unwrap();
        token.merge(&right.parse().unwrap());
        token.to_string()
    }

    #[test]
    fn every_form_is_read_and_the_vector_form_is_written() {
        for (read, written) in [("1#57#2=14#1=20", "1#57#1=20#2=14"), ("-1#2540", "0#2540"), ("12", "0#12")] {
            assert_eq!(read.parse::<SessionToken>().unwrap().to_string(), written);
        }
    }

    #[test]
    fn merging_takes_the_maximum_of_each_part_and_the_regions_of_the_higher_version() {
        for (left, right, both) in
            [("1#5#1=9#2=1", "1#7#1=3#2=4", "1#7#1=9#2=4"), ("1#9#1=9#2=8", "2#7#2=4#3=1", "2#9#2=8#3=1")]
        {
            assert_eq!([merged(left, right), merged(right, left)], [both, both]);
        }
    }

    #[test]
    fn a_parents_entry_binds_its_children() {
        let bound = |range, parents| SessionToken::binding("0:1#9, 1:1#50,2:1#7", RangeId(range), parents).unwrap();
        assert_eq!(bound(2, &[RangeId(0)]).unwrap().lsn, Lsn(9));
        assert_eq!(bound(2, &[]).unwrap().lsn, Lsn(7));
        assert_eq!(bound(3, &[]), None);
    }

    #[test]
    fn malformed_tokens_are_refused() {
        for header in ["x", "0:", "a:1#2", "0:1#", "0:1#-2", "0:1#2#3", "0:1#2#1=1#1=2", "0:1#2#5000=1"] {
            assert_eq!(SessionToken::binding(header, RangeId(0), &[]).unwrap_err().status, 400, "{header}");
        }
    }
}
