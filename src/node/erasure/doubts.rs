//! Whether shards may answer a read, where a plain volume is beside them or their index leads to another needle.

use std::sync::Arc;

use super::reader::{Means, Reader};
use crate::{
    cluster::ShardPeers,
    disk,
    erasure::{EncodedVolume, Lineage},
    format::{NeedleId, Row, needle::Head},
    store::Store,
    volume::{Needle, ReadError, Source, Status, Volume},
};

/// Whether the shards have deleted a needle, and the plain volume has yet to follow.
pub(in crate::node) async fn is_deleted_behind(
    encoded: &EncodedVolume,
    plain: &Volume,
    id: NeedleId,
) -> bool {
    let Ok(Some(entry @ Row { size: -1, .. })) = encoded.find(id).await else { return false };
    let Status { halted, suspect, .. } = plain.status();
    let is_in_place = plain.locate(id).await.is_ok_and(|record| record.extent.offset == entry.offset);
    let is_source =
        encoded.plain_copies.iter().any(|it| matches!(it.lineage, Lineage::Source | Lineage::Grown));
    halted || suspect.is_some() || (is_source && is_in_place && still_agrees(encoded, plain, id))
}

/// Whether the plain volume lacks this needle only because it is a part or a damaged copy of what was encoded.
pub(in crate::node) async fn fills_a_gap(encoded: &EncodedVolume, plain: &Volume, id: NeedleId) -> bool {
    still_agrees(encoded, plain, id) && matches!(plain.locate(id).await, Err(ReadError::NotFound))
}

/// Whether `needle`, from the shards, is the very write whose record in the plain volume is damaged.
pub(in crate::node) async fn is_same_write(encoded: &EncodedVolume, plain: &Volume, needle: &Needle) -> bool {
    let (Ok(record), Ok(Some(entry))) = (plain.locate(needle.id).await, encoded.find(needle.id).await) else {
        return false;
    };
    let is_misindexed =
        plain.status().suspect.is_some() && encoded.plain_copies.iter().any(|it| it.is_misindexed);
    if still_agrees(encoded, plain, needle.id) && (is_misindexed || entry.live() == Some(record.extent)) {
        return true;
    }
    let Ok((_, checksum)) = record.remains().await else { return false };
    needle.size > 0 && needle.size == record.extent.size && needle.checksum.matches(checksum)
}

/// Since the comparison, deletes have gone to both and writes have left entries. Only a vacuum hides its changes.
fn still_agrees(encoded: &EncodedVolume, plain: &Volume, id: NeedleId) -> bool {
    let revision = Some(plain.status().superblock.revision);
    encoded.plain_copies.iter().any(|copy| copy.revision == revision) && encoded.may_answer_for(id)
}

/// Whether the record that the entry for `id` leads to is its own, although its header says `found`. Otherwise
/// the entry is wrong, and the record is another file's.
pub(in crate::node) async fn has_rotten_id(
    store: &Arc<Store>,
    peers: &Arc<ShardPeers>,
    volume: Arc<EncodedVolume>,
    id: NeedleId,
    found: NeedleId,
) -> Result<bool, ReadError> {
    let (store, sampled) = (store.clone(), volume.clone());
    let sample = move || sampled.entries_to_check(&store.inventory(&sampled.name), id);
    let Some(entries) = disk::background(sample).await? else { return Ok(false) };
    let (ours, theirs) = (volume.index.find(id).await?, volume.index.find(found).await?);
    if ours.zip(theirs).is_some_and(|(ours, theirs)| ours.offset == theirs.offset) {
        return Ok(false);
    }
    for entry in entries.into_iter().filter(|entry| entry.id != id) {
        if !leads_to_its_record(&volume, peers, entry).await? {
            return Ok(false);
        }
    }
    Ok(true)
}

async fn leads_to_its_record(
    volume: &Arc<EncodedVolume>,
    peers: &Arc<ShardPeers>,
    entry: Row,
) -> Result<bool, ReadError> {
    let Some(extent) = entry.record().filter(|&extent| volume.shards_of(extent).is_some()) else {
        return Ok(false);
    };
    let reader = Reader::new(volume, peers, entry.id, extent).limited_to(Means::Parity, false);
    let head = Head::parse(&reader.read(extent.offset, Head::LEN).await?, volume.encoding.version);
    Ok(head.is_ok_and(|head| head.id == entry.id))
}
