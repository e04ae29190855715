//! What the entries of an `.ecx`, in its order, show about the `.dat` that was encoded.

use std::collections::{HashMap, HashSet};

use crate::format::{NeedleId, Row};

/// The greatest id and offset of an index that shows no damage.
#[derive(Clone, Copy)]
pub(super) struct Reach {
    id: NeedleId,
    offset: u64,
}

impl Reach {
    pub(super) fn of(entries: &[Row]) -> Option<Self> {
        let is_regular = entries.is_sorted_by(|a, b| a.id < b.id)
            && entries.iter().all(|entry| entry.offset > 0 && entry.size >= -1);
        let offset = entries.iter().map(|entry| entry.offset).max()?;
        entries.last().filter(|_| is_regular).map(|last| Self { id: last.id, offset })
    }

    /// Whether a record that the index lacks was left out by the encoder, as deleted.
    ///
    /// Some deletes leave no tombstone, so a sound index can lack a record. An index that was cut lacks the greatest
    /// ids, and an older one the furthest records. Neither lacks a record that is short of both.
    pub(super) fn takes_in(self, id: NeedleId, offset: u64) -> bool {
        id < self.id && offset < self.offset
    }
}

/// The live entries of a `plain` volume that the encoder would have left out, had it been given that volume.
pub(super) fn left_out<'a>(encoded: &[Row], plain: &'a HashMap<NeedleId, Row>) -> Vec<&'a Row> {
    let Some(reach) = Reach::of(encoded) else { return Vec::new() };
    let is_absent = |ours: &&Row| encoded.binary_search_by_key(&ours.id, |it| it.id).is_err();
    let live = plain.values().filter(|ours| ours.live().is_some() && reach.takes_in(ours.id, ours.offset));
    live.filter(is_absent).collect()
}

/// Whether a `plain` volume of `len` bytes is a replica that missed the last changes of the encoded one: the two
/// indexes agree on every record up to there, but for those that the encoded one went on to replace or delete.
///
/// Deleting the last files and vacuuming leaves a start of the volume too, so without `is_same_revision` it takes
/// such a replaced record, which a vacuum would have removed.
pub(super) fn lags(
    encoded: &[Row],
    plain: &HashMap<NeedleId, Row>,
    len: u64,
    is_same_revision: bool,
) -> bool {
    let (shared, later): (Vec<&Row>, Vec<&Row>) = encoded.iter().partition(|entry| entry.offset < len);
    let is_alike = |theirs: &&Row| {
        plain
            .get(&theirs.id)
            .is_some_and(|ours| ours.offset == theirs.offset && [ours.size, -1].contains(&theirs.size))
    };
    let outdated: HashSet<_> =
        later.iter().copied().chain(left_out(encoded, plain)).map(|it| it.id).collect();
    let live = || plain.values().filter(|ours| ours.live().is_some());
    let replaced = live().filter(|ours| outdated.contains(&ours.id)).count();
    !later.is_empty()
        && shared.iter().all(is_alike)
        && live().count() == shared.len() + replaced
        && live().all(|ours| ours.offset < len)
        && (is_same_revision || replaced > 0)
}
