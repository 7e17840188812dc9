//! What a request asks for and of which resource, which is all that its permission depends on.

use std::borrow::Cow;

#[derive(Debug)]
pub struct Target<'a> {
    /// The resource's link: feeds at the even places, and names or rids at the odd ones.
    pub path: Vec<Cow<'a, str>>,
    pub action: Action,
    pub has_triggers: bool,
    /// It reads a container along with how much that holds.
    pub wants_usage: bool,
}

impl Target<'_> {
    /// Empty where the path has ended.
    pub fn segment(&self, index: usize) -> &str {
        self.path.get(index).map_or("", |segment| segment)
    }

    /// The name or rid of the item, script or conflict entry in a container.
    pub fn member(&self) -> &str {
        self.segment(5)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    ReadAccount,
    /// Our own: what tells the account from another of its name.
    ReadIdentity,
    /// On a part of the schema.
    Resource(Verb),
    /// On what a container's partitions hold.
    Data(Data),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verb {
    List,
    Query,
    Create,
    Upsert,
    Read,
    Replace,
    Delete,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Data {
    Item(ItemVerb),
    List,
    ChangeFeed,
    Query,
    QueryPlan,
    Batch,
    Bulk,
    DeleteKey,
    Procedure,
    Ranges,
    /// Our own: a partition at one moment.
    Export,
    ListConflicts,
    QueryConflicts,
    ReadConflict,
    DeleteConflict,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ItemVerb {
    Read,
    Create,
    Upsert,
    Replace,
    Patch,
    Delete,
}

impl Action {
    pub fn is_write(self) -> bool {
        match self {
            Action::ReadAccount | Action::ReadIdentity => false,
            Action::Resource(verb) => !matches!(verb, Verb::List | Verb::Query | Verb::Read),
            Action::Data(Data::Item(verb)) => verb != ItemVerb::Read,
            Action::Data(data) => {
                matches!(data, Data::Batch | Data::Bulk | Data::DeleteKey | Data::Procedure | Data::DeleteConflict)
            }
        }
    }

    /// Whether the answer comes from this node's copy of the catalog.
    pub fn reads_catalog(self) -> bool {
        matches!(self, Action::Resource(_) | Action::Data(Data::Ranges)) && !self.is_write()
    }

    /// Whether what it does depends on the consistency level.
    pub fn has_level(self) -> bool {
        !matches!(self, Action::Resource(_) | Action::Data(Data::Ranges | Data::QueryPlan | Data::Export))
    }

    /// The `operation` of metrics and logs.
    pub fn label(self) -> &'static str {
        match self {
            Action::ReadAccount | Action::ReadIdentity => "account",
            Action::Resource(_) if self.is_write() => "metadata_write",
            Action::Resource(_) => "metadata_read",
            Action::Data(data) => match data {
                Data::Item(ItemVerb::Read) => "read",
                Data::Item(ItemVerb::Create) => "create",
                Data::Item(ItemVerb::Upsert) => "upsert",
                Data::Item(ItemVerb::Replace) => "replace",
                Data::Item(ItemVerb::Patch) => "patch",
                Data::Item(ItemVerb::Delete) => "delete",
                Data::List => "list",
                Data::ChangeFeed => "change_feed",
                Data::Query => "query",
                Data::QueryPlan => "query_plan",
                Data::Batch => "batch",
                Data::Bulk => "bulk",
                Data::DeleteKey => "delete_key",
                Data::Procedure => "procedure",
                Data::Ranges => "ranges",
                Data::Export => "export",
                Data::ListConflicts | Data::QueryConflicts | Data::ReadConflict | Data::DeleteConflict => "conflicts",
            },
        }
    }
}
