//! What is known of a plain volume that lies beside shards of the same name.

use std::{collections::HashSet, sync::Arc};

use super::ShardFiles;
use crate::format::NeedleId;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lineage {
    /// The `.dat` that was encoded.
    Source,
    /// The start of it, as Go's decode leaves it. So it may lack the delete or the overwrite of any of its needles.
    Part,
    /// That `.dat`, with more appended.
    Grown,
    /// Of the same revision, so that an offset means the same in both. Nothing more is known.
    SameRevision,
    /// Vacuumed or decoded since.
    Later,
    /// An older copy of the `.dat` that has come back without its index.
    Earlier,
    /// Another replica, which had missed the last changes of the one that was encoded.
    Lagging,
    /// Another replica, or too few shards here to tell.
    Unproven,
}

/// What a comparison with the shards has shown.
#[derive(Clone)]
pub(crate) struct PlainCopy {
    pub(crate) files: ShardFiles,
    pub(crate) lineage: Lineage,
    /// Of the `.dat`, if it had one.
    pub(crate) revision: Option<u16>,
    /// Its index is not that of its `.dat`, whose records have told what has changed.
    pub(crate) is_misindexed: bool,
    /// The needles of which the plain volume knows better than the shards.
    pub(super) changed: Arc<HashSet<NeedleId>>,
}

impl PlainCopy {
    /// One that has nothing to say against the shards, as when it has just been made from them.
    pub(crate) fn agreeing(files: ShardFiles) -> Self {
        Self {
            files,
            lineage: Lineage::Unproven,
            revision: None,
            is_misindexed: false,
            changed: Arc::default(),
        }
    }

    /// Whether the shards have all that it has, so that they may hide it.
    pub(crate) fn is_covered(&self) -> bool {
        self.is_behind() || (self.lineage == Lineage::Source && self.changed.is_empty())
    }

    /// Loaded, it would give old versions and deleted files.
    pub(crate) fn is_behind(&self) -> bool {
        matches!(self.lineage, Lineage::Part | Lineage::Earlier | Lineage::Lagging)
    }

    pub(crate) fn has_moved_on(&self) -> bool {
        matches!(self.lineage, Lineage::Grown | Lineage::Later)
    }

    /// It differs from what was encoded, with nothing to show that it is the later.
    pub(crate) fn is_doubtful(&self) -> bool {
        self.revision.is_some() && !self.is_covered() && !self.has_moved_on()
    }

    /// Whether the shards may answer for this needle.
    pub(crate) fn agrees_on(&self, id: NeedleId) -> bool {
        self.lineage != Lineage::Later && !self.changed.contains(&id)
    }
}
