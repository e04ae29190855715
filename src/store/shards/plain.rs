//! Keeping a plain volume and the shards of the same name in step, so that neither undoes what the other took.
//!
//! While shards are mounted, each delete goes to both. What one of them took alone, under Go or while the other
//! was not mounted, is made up for whenever either is mounted or removed.

use std::collections::HashSet;

use super::{Store, StoreError, of_volume};
use crate::{
    erasure::{EncodedVolume, Error, Inventory, Journal, Lineage, PlainCopy, ShardFiles},
    format::{NeedleId, Row},
    volume::{Volume, VolumeFiles},
};

/// The files of one volume on this server, of both kinds.
pub(super) struct Both<'a> {
    pub(super) store: &'a Store,
    pub(super) inventory: &'a Inventory,
}

/// What is to become of the shards when the plain volume is deleted.
#[derive(PartialEq, Eq)]
pub(super) enum Succession {
    /// They are the volume from then on.
    TakeOver,
    /// They would bring back an earlier state of it.
    Outdated,
}

impl Both<'_> {
    /// Repeats in the plain volumes the deletes that only the shards have. The caller has no claim on those.
    pub(super) fn update_plain(&self) -> Result<(), StoreError> {
        let id = self.inventory.name.id;
        if !self.inventory.has_shards() {
            return Ok(());
        }
        let _claim = self.store.claims.claim(id);
        for comparison in self.inventory.comparisons() {
            let comparison = comparison.map_err(of_volume(id))?;
            let (files, missed) = (plain_files(&comparison.files), comparison.missed_deletes());
            match self.store.volume(id) {
                _ if missed.is_empty() => {}
                Ok(mounted) if *mounted.files() == files => follow(&mounted, missed)?,
                _ => {
                    // Opening it may index later writes, so it is compared again.
                    let opened = self.store.open_plain(&comparison.files);
                    opened.map_or(Ok(()), |unmounted| self.update(&unmounted))?;
                }
            }
        }
        Ok(())
    }

    /// Likewise for one that is about to be mounted.
    pub(super) fn update(&self, volume: &Volume) -> Result<(), StoreError> {
        // Go 4.09's decode can leave an index and a journal behind, which say nothing of later writes.
        if !self.inventory.has_shards() {
            return Ok(());
        }
        for comparison in self.inventory.comparisons() {
            let comparison = comparison.map_err(of_volume(volume.id()))?;
            if plain_files(&comparison.files) == *volume.files() {
                follow(volume, comparison.missed_deletes())?;
            }
        }
        Ok(())
    }

    /// Repeats in the journal the deletes that the encoded `.dat` has taken since. Returns a needle that was
    /// written to it since, if there is one.
    pub(super) fn update_shards(&self, journal: &Journal) -> Result<Option<NeedleId>, StoreError> {
        let mut written = None;
        for comparison in self.inventory.comparisons() {
            let comparison = comparison.map_err(of_volume(self.inventory.name.id))?;
            let (live, deleted): (Vec<&Row>, Vec<&Row>) =
                comparison.later_entries().partition(|it| it.live().is_some());
            journal.record(deleted.iter().map(|entry| entry.id))?;
            written =
                written.or(live.first().filter(|_| comparison.lineage == Lineage::Grown).map(|it| it.id));
        }
        Ok(written)
    }

    /// Refuses to let `ec.encode` delete the only copy of a write that came too late for the shards.
    pub(super) fn succession(&self, plain: &Volume) -> Result<Succession, StoreError> {
        let (id, mounted) = (plain.id(), self.store.encoded(plain.id()));
        let journal = match &mounted {
            Some(mounted) => mounted.journal.clone(),
            None => Journal::open(self.inventory)?.into(),
        };
        let written = self.update_shards(&journal)?;
        let is_source = |copy: &PlainCopy| matches!(copy.lineage, Lineage::Source | Lineage::Grown);
        let was_source = mounted.iter().flat_map(|it| &it.plain_copies).any(is_source);
        // The shards that the master knows of may be those of another replica, which says nothing against them.
        let is_listed = mounted.is_some_and(|mounted| !mounted.is_abandoned);
        let is_later = || self.inventory.plain_copies().iter().any(|copy| copy.lineage == Lineage::Later);
        let stands_alone = self.inventory.stands_alone();
        match written {
            Some(needle) if is_listed => Err(StoreError::Shards(id, Error::Superseded(needle))),
            _ if !is_listed && stands_alone && (written.is_some() || is_later()) => Ok(Succession::Outdated),
            // A vacuum that was under way has committed since the shards were mounted.
            _ if was_source && stands_alone && is_later() => {
                let census = plain.census()?;
                for comparison in self.inventory.comparisons() {
                    let deleted = comparison.and_then(|it| it.deletes_if_covered(&census.dat, &census.rows));
                    journal.record(deleted.map_err(of_volume(id))?)?;
                }
                Ok(Succession::TakeOver)
            }
            _ => Ok(Succession::TakeOver),
        }
    }

    /// A needle that would be unreadable without the shards. It reads all that they share with the plain volume.
    pub(super) fn only_sound_copy(&self) -> Result<Option<NeedleId>, StoreError> {
        let mut found = self.inventory.comparisons().map(|comparison| comparison?.only_sound_copy());
        found.find_map(Result::transpose).transpose().map_err(of_volume(self.inventory.name.id))
    }

    /// For a decode: what the plain volume has deleted, provided that the shards have all else that it has. The
    /// caller has the claim on it.
    pub(super) fn deletes_if_covered(
        &self,
        encoded: &EncodedVolume,
    ) -> Result<HashSet<NeedleId>, StoreError> {
        let (id, failed) = (encoded.name.id, of_volume(encoded.name.id));
        let comparison = self.inventory.comparisons().next().transpose().map_err(&failed)?;
        let (comparison, census) = match (comparison, self.store.volume(id)) {
            (None, Err(_)) => return Ok(HashSet::new()),
            (Some(it), Err(_)) if it.verdict().is_covered() => {
                return Ok(it.later_entries().filter(|it| it.live().is_none()).map(|it| it.id).collect());
            }
            (Some(it), Err(_)) => {
                let census = self.store.open_plain(&it.files).ok_or(StoreError::Exists(id))?.census()?;
                (it, census)
            }
            (Some(it), Ok(mounted)) if *mounted.files() == plain_files(&it.files) => (it, mounted.census()?),
            (_, Ok(_)) => return Err(StoreError::Exists(id)),
        };
        comparison.deletes_if_covered(&census.dat, &census.rows).map_err(&failed)
    }
}

fn follow(volume: &Volume, missed: Vec<NeedleId>) -> Result<(), StoreError> {
    if !missed.is_empty() {
        volume.follow_deletes(missed.iter().copied())?;
        tracing::info!("volume {} has repeated {} deletes that its shards took", volume.id(), missed.len());
    }
    Ok(())
}

pub(super) fn plain_files(files: &ShardFiles) -> VolumeFiles {
    VolumeFiles { folder: files.folder.clone(), name: files.name.clone() }
}

/// Whether the volume's own folder has an index or a journal of shards.
pub(super) fn has_shard_files(volume: &Volume) -> bool {
    let files = volume.files();
    let mut paths = ["ecx", "ecj"].map(|it| [files.in_data_dir(it), files.in_index_dir(it)]).concat();
    paths.dedup();
    paths.iter().any(|path| files.disk().exists(path).unwrap_or(false))
}
