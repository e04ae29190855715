//! An index that was made for another `.dat`.
//!
//! Either file may be the older one. A new index for an old `.dat` would undo every later delete and overwrite, so
//! an unbroken chain of records is not enough.

use super::{
    draft::nowhere,
    evidence::History,
    repair::StandIn,
    verdict::{Decision, Doubt, IfUnknown},
};
use crate::{
    format::Row,
    index::{Entry, Index},
};

/// Turns the decision that was `rebuilt` from the `.dat` alone into one about replacing the `stored` entries.
/// Go would serve the records that are `in_sdx` all the same.
pub(super) fn replace(
    mut rebuilt: Decision,
    [stored, in_sdx]: [&[Row]; 2],
    history: History,
    dat_len: u64,
) -> Decision {
    let mut served = Index::default();
    stored.iter().for_each(|&row| served.apply(row));
    let version = rebuilt.repair.version();
    let (mut withheld, mut undoes_a_delete) = (Vec::new(), false);
    for row in &rebuilt.repair.entries {
        let (old, new) = (served.get(row.id), rebuilt.index.get(row.id).and_then(Entry::live));
        match (old, new) {
            (Some(Entry { deleted: true, .. }), Some(extent)) if row.offset == extent.offset => {
                undoes_a_delete = true;
                rebuilt.repair.stand_ins.insert(row.id, StandIn::Tombstone);
                rebuilt.repair.copies.push(extent.offset..extent.end(version));
                rebuilt.questions.insert(row.id, IfUnknown::Keep);
            }
            (Some(Entry { deleted: true, .. }), _) | (None, None) => {}
            (Some(old), new) if Some(old.extent) == new || old.extent.size == 0 => {}
            _ => withheld.push(nowhere(row.id, dat_len)),
        }
    }
    withheld.into_iter().for_each(|row| served.apply(row));
    let is_current = |row: &&Row| rebuilt.index.get(row.id).and_then(Entry::live) == row.live();
    in_sdx.iter().filter(is_current).for_each(|&row| served.apply(row));
    rebuilt.findings.bad_entries += stored.len() as u64;
    rebuilt.repair.cuts_index = true;

    // The note vouches for the `.dat`, and says that an index went missing: this is that one, back again.
    if history.had_later_revision {
        rebuilt.raise(Doubt::OlderData);
    } else if undoes_a_delete
        || rebuilt.doubt.is_some()
        || !history.note.is_some_and(|note| note.index_was_lost)
    {
        rebuilt.raise(Doubt::ForeignIndex);
    }
    Decision { served: Some(served), ..rebuilt }
}
