//! What the folders hold of one encoded volume, and what follows from that.
//!
//! The shards, the index and the `.vif` may each be on another disk, and a disk may have shards of an earlier
//! encode. The `.vif` beside a shard says which encode it is from; the latest on this server is the current one.
//! Where the shards cannot tell which that is, the times decide, but only what is read and never what is deleted.

use std::path::{Path, PathBuf};

use super::{
    Error, Holding, Result, ShardFiles, SortedIndex,
    sums::{BadSums, Sums},
};
use crate::{
    disk::{self, Disk, Open, Stat},
    format::{Encoding, ShardSet, VolumeInfo, VolumeName},
};

/// What becomes of files that are taken away, and why.
#[derive(Clone, Copy)]
pub(crate) enum Disposal {
    /// On an order, or on proof that they hold nothing of their own.
    Delete(&'static str),
    Salvage(&'static str),
}

impl Disposal {
    pub(crate) fn reason(self) -> &'static str {
        let (Self::Delete(reason) | Self::Salvage(reason)) = self;
        reason
    }

    fn apply(self, disk: &Disk, path: &Path) -> disk::Result<()> {
        match self {
            Self::Delete(reason) => disk.delete(path, reason),
            Self::Salvage(reason) => disk.move_aside(path, reason).map(drop),
        }
    }
}

pub(crate) struct Inventory {
    pub(crate) name: VolumeName,
    pub(crate) holdings: Vec<Holding>,
    /// Why a folder is not among the holdings.
    pub(super) unreadable: Option<disk::Error>,
    /// The encodes of which the shards prove that another here is later, whatever the clocks said.
    pub(super) outranked: Vec<Encoding>,
}

impl Inventory {
    /// A folder that cannot be read is left out, so that the shards in the others are still served.
    pub(crate) fn survey(name: &VolumeName, folders: impl IntoIterator<Item = ShardFiles>) -> Self {
        let mut inventory =
            Self { name: name.clone(), holdings: Vec::new(), unreadable: None, outranked: Vec::new() };
        for files in folders {
            match Holding::survey(files) {
                Ok(holding) => inventory.holdings.push(holding),
                Err(error) => {
                    tracing::error!("ec volume {}: {error}", name.id);
                    inventory.unreadable = Some(error);
                }
            }
        }
        inventory.ignore_stale_sums();
        inventory.outranked = inventory.find_outranked();
        inventory
    }

    fn ignore_stale_sums(&mut self) {
        for at in 0..self.holdings.len() {
            let own = &self.holdings[at];
            let witness = [own].into_iter().chain(&self.holdings).find(|it| !it.shards.is_empty());
            if own.are_sums_stale(witness.unwrap_or(own)) {
                (self.holdings[at].sums, self.holdings[at].has_stale_sums) = (None, true);
            }
        }
    }

    /// A volume's revision only rises, and within one revision so does its length.
    fn find_outranked(&self) -> Vec<Encoding> {
        let recorded = Vec::from_iter(self.holdings.iter().filter_map(|it| Some((it, it.recorded()?))));
        if recorded.windows(2).all(|pair| pair[0].1 == pair[1].1) {
            return Vec::new();
        }
        let places = recorded
            .iter()
            .filter_map(|&(it, encoding)| Some((encoding, (it.revision()?, encoding.dat_len?))));
        let places: Vec<_> = places.collect();
        let Some(&(latest, furthest)) = places.iter().max_by_key(|(_, place)| place) else {
            return Vec::new();
        };
        let earlier = places.into_iter().filter(|&(encoding, place)| place < furthest && encoding != latest);
        earlier.map(|(encoding, _)| encoding).collect()
    }

    /// For work that must not overlook a file.
    pub(crate) fn of_every_folder(self) -> disk::Result<Self> {
        self.unreadable.clone().map_or(Ok(self), Err)
    }

    pub(crate) fn holding(&self, disk_id: u32) -> Option<&Holding> {
        self.holdings.iter().find(|holding| holding.files.disk_id == disk_id)
    }

    pub(crate) fn has_shards(&self) -> bool {
        self.holdings.iter().any(|holding| !holding.shards.is_empty())
    }

    /// The current encode.
    pub(crate) fn encoding(&self) -> Encoding {
        let recorded =
            self.holdings.iter().filter_map(Holding::recorded).filter(|it| !self.outranked.contains(it));
        let latest = recorded.max_by_key(|encoding| (encoding.encoded_at_ns, encoding.dat_len));
        latest.or_else(|| self.holdings.iter().find_map(Holding::summed)).unwrap_or_else(|| {
            // The oldest releases recorded only the version. A plain volume's expiry is not that of its shards.
            let mut infos = self.holdings.iter().filter_map(|holding| {
                let info = holding.info.clone()?;
                Some(if holding.has_plain_volume() { VolumeInfo { expire_at_sec: 0, ..info } } else { info })
            });
            Encoding::of(&infos.next().unwrap_or_default())
        })
    }

    /// The encode that a folder's shards are from.
    pub(crate) fn encoding_in(&self, holding: &Holding) -> Encoding {
        holding.recorded().unwrap_or_else(|| {
            let current = self.encoding();
            holding.summed().filter(|summed| !summed.is_laid_out_like(&current)).unwrap_or(current)
        })
    }

    /// The folders whose files are from the current encode.
    pub(super) fn current(&self) -> impl Iterator<Item = &Holding> {
        let current = self.encoding();
        self.holdings.iter().filter(move |holding| {
            let encoding = self.encoding_in(holding);
            encoding.may_be(&current)
                && encoding.is_laid_out_like(&current)
                && !self.outranked.contains(&encoding)
        })
    }

    pub(super) fn is_current(&self, holding: &Holding) -> bool {
        self.current().any(|other| other.files.disk_id == holding.files.disk_id)
    }

    /// The shards in a folder that are as long as their encode made them.
    pub(crate) fn complete_in(&self, holding: &Holding) -> ShardSet {
        let encoding = self.encoding_in(holding);
        // With no record, a `.dat` here is that of an encode which did not get as far as writing one.
        let source = holding.dat.filter(|_| holding.recorded().is_none());
        let len = encoding.shard_len().or(source.map(|dat| encoding.ratio.shard_len(dat.len))).unwrap_or(0);
        let whole = holding.shards.iter().filter(|(_, stat)| stat.len >= len.max(1));
        whole.map(|(&id, _)| id).filter(|&id| encoding.ratio.all().contains(id)).collect()
    }

    /// Whether the shards here are enough to give the whole volume.
    pub(crate) fn stands_alone(&self) -> bool {
        let complete = self.current().map(|holding| self.complete_in(holding));
        complete.fold(ShardSet::default(), ShardSet::union).len() >= self.encoding().ratio.needed()
    }

    /// Each `.ecx` of the current encode, once.
    pub(super) fn indexes(&self) -> Vec<(&ShardFiles, &PathBuf, Stat)> {
        let mut indexes: Vec<_> = self
            .current()
            .flat_map(|holding| holding.indexes.iter().map(|(path, stat)| (&holding.files, path, *stat)))
            .collect();
        indexes.sort_by_key(|&(_, path, _)| path);
        indexes.dedup_by_key(|&mut (_, path, _)| path);
        indexes
    }

    /// The `.ecx` to go by. A shorter one is what a broken copy left. Among equals, the time is only a hint at the
    /// one with the most deletes marked in it, since the [`Journal`](super::Journal) takes in those of the others.
    pub(super) fn index(&self) -> Result<(&ShardFiles, &PathBuf, Stat)> {
        let indexes = self.indexes();
        let has_rivals = indexes.len() > 1;
        let rank = |&(files, path, stat): &(&ShardFiles, &PathBuf, Stat)| {
            (has_rivals && is_sound_index(files, path), stat.len, stat.modified)
        };
        indexes.into_iter().max_by_key(rank).ok_or(Error::NoIndex)
    }

    pub(crate) fn lacks_sound_index(&self) -> bool {
        self.has_shards() && !self.indexes().iter().any(|(files, path, _)| is_sound_index(files, path))
    }

    /// Whether there are shards that cannot be mounted for want of an index.
    pub(crate) fn lacks_index(&self) -> bool {
        self.has_shards() && self.indexes().is_empty()
    }

    /// The checksums of the current encode. A damaged file counts only if there is no sound one.
    pub(super) fn sums(&self) -> std::result::Result<Option<&Sums>, BadSums> {
        let found = self.current().filter_map(|holding| holding.sums.as_ref());
        found.max_by_key(|sums| sums.is_ok()).map(|sums| sums.as_ref().map_err(|&error| error)).transpose()
    }

    /// The folder for new files of the current encode: the one with the most shards.
    pub(crate) fn home(&self) -> Result<&Holding> {
        self.current().max_by_key(|holding| (holding.has_index(), holding.shards.len())).ok_or(Error::NoIndex)
    }

    /// Where to look for a file that a peer asks for, best first. It takes all that it gets for one encode.
    pub(crate) fn places_for(&self, extension: &str) -> Vec<(&Disk, PathBuf)> {
        let mut holdings: Vec<_> = self.current().collect();
        holdings.sort_by_key(|holding| holding.recorded().is_none());
        let index = self.index().ok().filter(|_| matches!(extension, "ecx" | "ecj"));
        let index = index.map(|(files, path, _)| (files.disk(), path.with_extension(extension)));
        let others = holdings.into_iter().flat_map(|Holding { files, .. }| {
            files.in_both_dirs(extension).into_iter().map(move |path| (files.disk(), path))
        });
        index.into_iter().chain(others).collect()
    }

    /// Whether another folder has the `.vif` that this one lacks.
    pub(super) fn has_record_for(&self, holding: &Holding) -> bool {
        holding.recorded().is_none() && self.current().any(|other| other.recorded().is_some())
    }

    /// A `.vif` that a `.dat` shares is left to the loading of that, which writes a new one.
    pub(crate) fn set_garbled_infos_aside(&self) -> disk::Result<()> {
        let is_bare = |it: &&Holding| it.info.is_none() && it.dat.is_none() && !it.shards.is_empty();
        self.holdings.iter().filter(is_bare).try_for_each(|holding| holding.files.set_garbled_info_aside())
    }

    /// Gives a folder its own copy of what its shards need, so that they outlast the disk that has it now.
    pub(crate) fn copy_index_to(&self, holding: &Holding) -> Result<()> {
        let (source, index, _) = self.index()?;
        let files = &holding.files;
        if self.has_record_for(holding) {
            files.record(&self.encoding(), holding.plain_info())?;
        }
        // The `.ecx` comes last: once it is there, the folder needs no other.
        for extension in ["ecj", "ecx"].into_iter().filter(|_| !holding.has_index()) {
            let target = files.in_index_dir(extension);
            if let Some(from) = source.disk().open_if_present(&index.with_extension(extension), Open::Read)?
                && !files.disk().exists(&target)?
            {
                let (staged, stat) = (files.disk().stage(&target)?, from.stat()?);
                from.copy_to(0..stat.len, staged.file())?;
                staged.file().set_modified(stat.modified);
                staged.commit()?;
            }
        }
        Ok(())
    }

    /// With no shard left, rids each plain volume's `.vif` of what the cluster rejects. Says whether any changed.
    pub(crate) fn forget_encode(&self) -> disk::Result<bool> {
        let mut plain = self.holdings.iter().filter(|it| it.has_plain_volume() && !self.has_shards());
        plain.try_fold(false, |any, Holding { files, .. }| {
            let revise = |bytes: &[u8]| VolumeInfo::without_shards(bytes, files.folder.compat());
            Ok(files.folder.revise_info(&files.in_data_dir("vif"), revise)? || any)
        })
    }

    /// Takes away the shards, and all that goes with them, in the folders that are `doomed`.
    pub(crate) fn discard(&self, doomed: impl Fn(&Holding) -> bool, disposal: Disposal) -> disk::Result<()> {
        let (doomed, spared): (Vec<_>, Vec<_>) = self.holdings.iter().partition(|holding| doomed(holding));
        // All folders share `-dir.idx`.
        let in_use = |path: &PathBuf| {
            let mut users = spared.iter().filter(|holding| !holding.shards.is_empty());
            users.any(|holding| path.parent() == Some(&holding.files.folder.index_dir))
        };
        for holding in doomed {
            let files = &holding.files;
            // Without the `.ecx`, what a crash leaves of the rest is never mounted, with or without its deletes.
            let sync = || {
                let mut dirs = vec![&files.folder.data_dir, &files.folder.index_dir];
                dirs.dedup();
                dirs.into_iter().try_for_each(|dir| files.disk().sync_dir(dir))
            };
            let indexes = holding.indexes.iter().map(|(path, _)| path).filter(|path| !in_use(path));
            for path in indexes {
                disposal.apply(files.disk(), path)?;
                sync()?;
            }
            let mut paths = Vec::from_iter(["ecj", "ecsum"].iter().flat_map(|it| files.in_both_dirs(it)));
            paths.retain(|path| !in_use(path));
            paths.extend(holding.shards.keys().map(|&id| files.shard(id)));
            // One that does not parse may be all that there is of a tiered volume.
            paths.extend(
                (holding.info.is_some() && !holding.has_plain_volume()).then(|| files.in_data_dir("vif")),
            );
            paths.iter().try_for_each(|path| disposal.apply(files.disk(), path))?;
            sync()?;
        }
        Ok(())
    }
}

fn is_sound_index(files: &ShardFiles, path: &Path) -> bool {
    let index = files.disk().open(path, Open::Read).and_then(SortedIndex::open);
    index.and_then(|index| index.looks_whole()).unwrap_or(false)
}
