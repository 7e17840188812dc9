//! Where the next page starts. A continuation names no node, partition or index, so it outlives them all.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use bytes::Bytes;
use orrery_model::{EpkRange, Timestamp, compact};
use serde::{Deserialize, Serialize};

use crate::collector::Position;
use crate::error::invalid_continuation;
use crate::limits::CONTINUATION_BYTES_MAX;
use crate::program::{Layout, Program};
use crate::{Result, hash};

/// Keeps a continuation under the 1 KB that SDKs may ask for.
pub const POSITION_BYTES_MAX: usize = 700;
const VERSION: u8 = 1;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Continuation {
    pub started: Timestamp,
    /// The rows that earlier pages returned, or skipped for OFFSET.
    pub consumed: u64,
    pub from: Position,
    /// When `from` is a position cut short: how many of the rows that start with it are consumed.
    pub repeats: u64,
    pub subtotal: Option<Subtotal>,
}

/// An aggregate over the whole container that is still under way.
#[derive(Clone, Serialize, Deserialize)]
pub struct Subtotal {
    /// The aggregates so far, unless no item has matched.
    pub state: Option<Bytes>,
    /// The keys that remain, each range with the rid that it goes on from.
    pub left: Vec<(EpkRange, u64)>,
}

/// A checksum of a continuation, and of the kind of query that it is for.
type Seal = [u8; 4];

impl Continuation {
    pub fn encode(&self, program: &Program) -> String {
        URL_SAFE_NO_PAD.encode([&self.seal(program)[..], &compact::encode(self)].concat())
    }

    /// The caller must check the seal, once it has compiled the query.
    pub fn decode(token: &str) -> Result<(Continuation, Seal)> {
        let bytes = URL_SAFE_NO_PAD
            .decode(token)
            .ok()
            .filter(|_| token.len() <= CONTINUATION_BYTES_MAX)
            .ok_or_else(invalid_continuation)?;
        let (seal, content) = bytes.split_first_chunk().ok_or_else(invalid_continuation)?;
        match postcard::take_from_bytes::<Continuation>(content) {
            Ok((own, [])) if own.consumed.max(own.repeats) < 1 << 53 => Ok((own, *seal)),
            _ => Err(invalid_continuation()),
        }
    }

    /// Covers what positions are made of, but not the query's text: SDKs change the filter to resume an ORDER BY.
    pub fn seal(&self, program: &Program) -> Seal {
        let layout = match program.layout {
            Layout::Tuples => 0,
            Layout::Distinct(_) => 1,
            Layout::Groups => 2 + u8::from(program.head.is_total()),
        };
        let directions = program.head.order.iter().map(|column| u8::from(column.descending));
        let form: Vec<u8> = [VERSION, layout, program.tails.len() as u8].into_iter().chain(directions).collect();
        (hash::extend(hash::extend(0, &form), &compact::encode(self)) as u32).to_be_bytes()
    }
}
