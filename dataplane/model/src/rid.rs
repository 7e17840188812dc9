//! Resource ids (`_rid`) and the `_self` links made of them. SDKs parse both, so the layout is theirs.

use std::fmt;

use base64::Engine;
use base64::alphabet::Alphabet;
use base64::engine::general_purpose::{GeneralPurpose, PAD};
use serde::{Deserialize, Serialize};

use crate::ContainerId;

/// Standard base64 with `-` for `/`, so that a rid is one segment of a path.
const BASE64: GeneralPurpose = match Alphabet::new("ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+-") {
    Ok(alphabet) => GeneralPurpose::new(&alphabet, PAD),
    Err(_) => panic!("the alphabet has 64 distinct characters"),
};

/// Set in the low half of a container's rid, and clear in a user's.
const CONTAINER_BIT: u64 = 1 << 31;
const SERIAL_BITS: u32 = 60;

/// The four bytes of a database's rid, big-endian. Never zero, and never reused.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct DatabaseId(pub u32);

/// The eight bytes of a user's rid, big-endian. Never reused.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct UserId(pub u64);

impl ContainerId {
    /// `serial` is below 2^31.
    pub const fn new(database: DatabaseId, serial: u32) -> ContainerId {
        ContainerId((database.0 as u64) << 32 | CONTAINER_BIT | serial as u64)
    }

    pub const fn database(self) -> DatabaseId {
        DatabaseId((self.0 >> 32) as u32)
    }
}

impl UserId {
    /// `serial` is below 2^31.
    pub const fn new(database: DatabaseId, serial: u32) -> UserId {
        UserId((database.0 as u64) << 32 | serial as u64)
    }

    pub const fn database(self) -> DatabaseId {
        DatabaseId((self.0 >> 32) as u32)
    }
}

/// What a container holds. The number is the top nibble of the rid's last byte.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Child {
    Item = 0,
    Conflict = 4,
    Range = 5,
    Function = 6,
    Trigger = 7,
    Procedure = 8,
}

impl Child {
    const ALL: [Child; 6] = [Self::Item, Self::Conflict, Self::Range, Self::Function, Self::Trigger, Self::Procedure];

    /// Its segment in a path.
    pub const fn feed(self) -> &'static str {
        match self {
            Child::Item => "docs",
            Child::Conflict => "conflicts",
            Child::Range => "pkranges",
            Child::Function => "udfs",
            Child::Trigger => "triggers",
            Child::Procedure => "sprocs",
        }
    }
}

/// Displays as the value of `_rid`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Rid {
    /// Below 2^24.
    Offer(u32),
    Database(DatabaseId),
    Container(ContainerId),
    User(UserId),
    /// The number is below 2^60.
    Child(ContainerId, Child, u64),
    Permission(UserId, u64),
}

impl Rid {
    /// `serial` is [`Item::rid`](crate::Item::rid).
    pub const fn item(container: ContainerId, serial: u64) -> Rid {
        Rid::Child(container, Child::Item, serial)
    }

    /// `serial` is [`Conflict::rid`](crate::Conflict::rid).
    pub const fn conflict(container: ContainerId, serial: u64) -> Rid {
        Rid::Child(container, Child::Conflict, serial)
    }

    /// `None` for text that is no rid, such as most names.
    pub fn parse(text: &str) -> Option<Rid> {
        if text.len() > 24 {
            return None;
        }
        let mut bytes = [0; 18];
        let length = BASE64.decode_slice(text, &mut bytes).ok()?;
        let owner = u64::from_be_bytes(*bytes.first_chunk()?);
        let child = u64::from_le_bytes(*bytes[8..].first_chunk()?);
        Some(match (length, owner & CONTAINER_BIT != 0) {
            (3, _) => Rid::Offer(u32::from_le_bytes([bytes[0], bytes[1], bytes[2], 0])),
            (4, _) => Rid::Database(DatabaseId((owner >> 32) as u32)),
            (8, true) => Rid::Container(ContainerId(owner)),
            (8, false) => Rid::User(UserId(owner)),
            (16, true) => {
                let kind = Child::ALL.into_iter().find(|kind| *kind as u64 == child >> SERIAL_BITS)?;
                Rid::Child(ContainerId(owner), kind, child & ((1 << SERIAL_BITS) - 1))
            }
            (16, false) => Rid::Permission(UserId(owner), child),
            _ => return None,
        })
    }

    /// The number in `text`, if it is the rid of a `kind` in this container.
    pub fn parse_child(text: &str, container: ContainerId, kind: Child) -> Option<u64> {
        match Rid::parse(text)? {
            Rid::Child(owner, found, serial) if owner == container && found == kind => Some(serial),
            _ => None,
        }
    }

    /// Rises in the order of creation among the members of one feed.
    pub const fn serial(self) -> u64 {
        match self {
            Rid::Offer(serial) | Rid::Database(DatabaseId(serial)) => serial as u64,
            Rid::Container(ContainerId(serial)) | Rid::User(UserId(serial)) => serial & (CONTAINER_BIT - 1),
            Rid::Child(_, _, serial) | Rid::Permission(_, serial) => serial,
        }
    }

    pub const fn parent(self) -> Option<Rid> {
        match self {
            Rid::Offer(_) | Rid::Database(_) => None,
            Rid::Container(container) => Some(Rid::Database(container.database())),
            Rid::User(user) => Some(Rid::Database(user.database())),
            Rid::Child(container, ..) => Some(Rid::Container(container)),
            Rid::Permission(user, _) => Some(Rid::User(user)),
        }
    }

    /// The segment that precedes it in a path.
    pub const fn feed(self) -> &'static str {
        match self {
            Rid::Offer(_) => "offers",
            Rid::Database(_) => "dbs",
            Rid::Container(_) => "colls",
            Rid::User(_) => "users",
            Rid::Child(_, kind, _) => kind.feed(),
            Rid::Permission(..) => "permissions",
        }
    }

    /// Displays as the value of `_self`.
    pub const fn self_link(self) -> SelfLink {
        SelfLink(self)
    }
}

impl fmt::Display for Rid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (owner, child, length) = match *self {
            Rid::Offer(serial) => (u64::from(serial).swap_bytes(), 0, 3),
            Rid::Database(database) => (u64::from(database.0) << 32, 0, 4),
            Rid::Container(ContainerId(owner)) | Rid::User(UserId(owner)) => (owner, 0, 8),
            Rid::Child(container, kind, serial) => (container.0, (kind as u64) << SERIAL_BITS | serial, 16),
            Rid::Permission(user, serial) => (user.0, serial, 16),
        };
        let bytes = [owner.to_be_bytes(), child.to_le_bytes()];
        let mut text = [0; 24];
        let end = BASE64.encode_slice(&bytes.as_flattened()[..length], &mut text).map_err(|_| fmt::Error)?;
        f.write_str(str::from_utf8(&text[..end]).map_err(|_| fmt::Error)?)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct SelfLink(Rid);

impl fmt::Display for SelfLink {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(parent) = self.0.parent() {
            parent.self_link().fmt(f)?;
        }
        write!(f, "{}/{}/", self.0.feed(), self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DATABASE: DatabaseId = DatabaseId(0x0100_0000);
    const CONTAINER: ContainerId = ContainerId::new(DATABASE, 1);

    #[test]
    fn rids_have_the_layout_that_sdks_parse() {
        let cases = [
            (Rid::Offer(1), "AQAA"),
            (Rid::Database(DATABASE), "AQAAAA=="),
            (Rid::Database(DatabaseId(0xFFFF_FBEF)), "---77w=="),
            (Rid::Container(CONTAINER), "AQAAAIAAAAE="),
            (Rid::User(UserId::new(DATABASE, 1)), "AQAAAAAAAAE="),
            (Rid::item(CONTAINER, 1), "AQAAAIAAAAEBAAAAAAAAAA=="),
            (Rid::conflict(CONTAINER, 1), "AQAAAIAAAAEBAAAAAAAAQA=="),
            (Rid::Child(CONTAINER, Child::Procedure, 1), "AQAAAIAAAAEBAAAAAAAAgA=="),
            (Rid::Permission(UserId::new(DATABASE, 1), 2), "AQAAAAAAAAECAAAAAAAAAA=="),
        ];
        for (rid, text) in cases {
            assert_eq!(rid.to_string(), text);
            assert_eq!(Rid::parse(text), Some(rid));
        }
    }

    #[test]
    fn a_self_link_names_every_ancestor() {
        assert_eq!(
            Rid::item(CONTAINER, 1).self_link().to_string(),
            "dbs/AQAAAA==/colls/AQAAAIAAAAE=/docs/AQAAAIAAAAEBAAAAAAAAAA==/"
        );
    }

    #[test]
    fn names_are_not_rids() {
        for name in ["", "database", "AQAAAA", "AQAAAA=", "é", "AQAAAIAAAAEBAAAAAAAA8A==", &"A".repeat(24)] {
            assert_eq!(Rid::parse(name), None, "{name}");
        }
    }
}
