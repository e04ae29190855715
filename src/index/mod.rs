//! Needle id to offset and size: what the rows of an `.idx` add up to.

mod block;
mod compact;
mod estimate;
mod file;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod laps;
mod paged;
#[cfg(test)]
mod tests;

pub(crate) use compact::{Index, Loader};
pub(crate) use estimate::Estimate;
pub(crate) use file::IndexFile;
pub(crate) use laps::Laps;
pub(crate) use paged::{Lookup, PagedIndex};

use crate::format::{Extent, NeedleId, Row};

/// What an index knows of an id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Entry {
    /// The last record with content. A deleted needle keeps it, for `readDeleted` and for its cookie.
    pub(crate) extent: Extent,
    pub(crate) deleted: bool,
}

impl Entry {
    pub(crate) fn live(self) -> Option<Extent> {
        (!self.deleted).then_some(self.extent)
    }
}

/// The counts that the master plans with. Overwritten and deleted needles stay in `files` and `file_bytes`
/// until a vacuum.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Totals {
    pub(crate) files: u64,
    pub(crate) file_bytes: u64,
    pub(crate) deleted: u64,
    pub(crate) deleted_bytes: u64,
    /// A new master starts dealing ids after the highest that any server reports.
    pub(crate) max_id: NeedleId,
}

impl Totals {
    /// Counts `row`, and returns what its id's entry becomes. `None` if it deletes an unknown id.
    #[inline]
    fn apply(&mut self, row: Row, before: Option<Entry>) -> Option<Entry> {
        self.max_id = self.max_id.max(row.id);
        if let Some(replaced) = before.and_then(Entry::live) {
            self.deleted += 1;
            self.deleted_bytes += u64::from(replaced.size);
        }
        let Some(extent) = row.live() else {
            return before.map(|entry| Entry { deleted: true, ..entry });
        };
        self.files += 1;
        self.file_bytes += u64::from(extent.size);
        Some(Entry { extent, deleted: false })
    }
}
