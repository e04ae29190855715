//! What one folder has under an encoded volume's name.

use std::{collections::BTreeMap, path::PathBuf};

use super::{
    ShardFiles,
    local::parse_superblock,
    sums::{BadSums, Sums},
};
use crate::{
    disk::{self, Open, Stat},
    format::{CrcHasher, Encoding, ShardId, ShardSet, Superblock, VolumeInfo},
};

pub(crate) struct Holding {
    pub(crate) files: ShardFiles,
    /// Complete or not.
    pub(super) shards: BTreeMap<ShardId, Stat>,
    /// Each `.ecx`.
    pub(super) indexes: Vec<(PathBuf, Stat)>,
    /// Whether an `.ecj` has entries.
    pub(super) has_deletes: bool,
    pub(super) dat: Option<Stat>,
    pub(super) info: Option<VolumeInfo>,
    pub(super) sums: Option<Result<Sums, BadSums>>,
    /// The `.ecsum` is that of an earlier encode, and so is not in `sums`.
    pub(super) has_stale_sums: bool,
}

impl Holding {
    pub(super) fn survey(files: ShardFiles) -> disk::Result<Self> {
        let disk = files.disk();
        let (mut shards, mut indexes, mut has_deletes) = (BTreeMap::new(), Vec::new(), false);
        for id in ShardSet::ALL.iter() {
            shards.extend(disk.stat(&files.shard(id))?.map(|stat| (id, stat)));
        }
        for path in files.in_both_dirs("ecx") {
            has_deletes |= disk.stat(&path.with_extension("ecj"))?.is_some_and(|stat| stat.len > 0);
            indexes.extend(disk.stat(&path)?.map(|stat| (path, stat)));
        }
        let sums = match files.read("ecsum") {
            Ok(bytes) => bytes.and_then(|bytes| Sums::parse(&bytes).transpose()),
            Err(_) => Some(Err(BadSums::UNREADABLE)),
        };
        let (dat, info) = (disk.stat(&files.in_data_dir("dat"))?, files.read_info()?);
        Ok(Self { files, shards, indexes, has_deletes, dat, info, sums, has_stale_sums: false })
    }

    /// Every shard that has a file, complete or not.
    pub(crate) fn shard_files(&self) -> ShardSet {
        self.shards.keys().copied().collect()
    }

    pub(crate) fn has_index(&self) -> bool {
        !self.indexes.is_empty()
    }

    /// Whether a plain volume, local or tiered, shares the `.vif`.
    pub(crate) fn has_plain_volume(&self) -> bool {
        self.dat.is_some() || self.is_tiered()
    }

    pub(super) fn is_tiered(&self) -> bool {
        self.info.as_ref().is_some_and(|info| !info.files.is_empty())
    }

    /// What the `.vif` says of the plain volume, if there is one.
    pub(crate) fn plain_info(&self) -> VolumeInfo {
        self.info.clone().filter(|_| self.has_plain_volume()).unwrap_or_default()
    }

    /// What the `.vif` says of the encode. It has no checksum, so the `.ecsum` and the shards themselves correct it.
    pub(crate) fn recorded(&self) -> Option<Encoding> {
        let mut encoding = self.stated()?;
        if let Some(summed) = self.summed().filter(|summed| !summed.is_laid_out_like(&encoding)) {
            (encoding.ratio, encoding.block_len) = (summed.ratio, summed.block_len.or(encoding.block_len));
        }
        // Beside a `.dat`, shards of one length may be as far as an encode got.
        let usual = usual_len(self.shards.values().map(|stat| stat.len)).filter(|&(len, count)| {
            count >= encoding.ratio.needed() && self.dat.is_none() && len > 0 && len.is_multiple_of(1 << 20)
        });
        if let Some(len) = usual.map(|(len, _)| len).or(encoding.block_len) {
            encoding.block_len = encoding.block_len.map(|_| len);
            encoding.dat_len = encoding.dat_len.filter(|&dat_len| encoding.ratio.shard_len(dat_len) == len);
        }
        Some(encoding)
    }

    fn stated(&self) -> Option<Encoding> {
        self.info.as_ref().and_then(Encoding::recorded_in)
    }

    /// What the `.ecsum` says of it, which is the layout alone.
    pub(super) fn summed(&self) -> Option<Encoding> {
        let ec_shard_config = Some(self.sums.as_ref()?.as_ref().ok()?.config);
        let version = self.info.as_ref().map_or(0, |info| info.version);
        Some(Encoding::of(&VolumeInfo { version, ec_shard_config, ..VolumeInfo::default() }))
    }

    /// How often the volume had been vacuumed, if the first shard is here to tell.
    pub(super) fn revision(&self) -> Option<u16> {
        let shard = self.files.disk().open(&self.files.shard(ShardId::FIRST), Open::Read).ok()?;
        Some(parse_superblock(shard.read_vec(0, Superblock::LEN).ok()?)?.revision)
    }

    /// Go before 4.31 leaves the `.ecsum` of one encode beside the shards of the next. So the shards of the
    /// `witness` must bear out one that names another length or layout than would be assumed without it.
    pub(super) fn are_sums_stale(&self, witness: &Self) -> bool {
        let (Some(Ok(sums)), Some(summed)) = (&self.sums, self.summed()) else { return false };
        let (stated, summed_len) = (self.stated(), sums.shards.values().next().map_or(0, |sum| sum.len));
        let lens = || witness.shards.values().map(|stat| stat.len);
        let whole_len = lens().filter(|&len| len > 0 && len.is_multiple_of(1 << 20)).max();
        let has_other_len = whole_len.is_some_and(|len| match stated.and_then(|it| it.shard_len()) {
            Some(stated_len) => len == stated_len,
            None => len > summed_len,
        }) && lens().all(|len| len != summed_len);
        let assumed = stated.or(whole_len.map(|_| Encoding::of(&VolumeInfo::default())));
        has_other_len
            || (assumed.is_some_and(|assumed| !assumed.is_laid_out_like(&summed))
                && !witness.shards.iter().any(|shard| witness.fits(sums, shard).unwrap_or(false)))
    }

    /// Whether the `.ecj` may be an earlier encode's: 4.09 leaves it wherever it leaves an `.ecsum`.
    pub(super) fn may_have_stale_journal(&self) -> bool {
        // Shards in between may hold only zeros, whichever encode they are from.
        let mut ends = self.shards.first_key_value().into_iter().chain(self.shards.last_key_value());
        let sums = self.sums.iter().flatten().next();
        self.has_deletes
            && self.stated().is_none_or(|stated| stated.encoded_at_ns == 0)
            && (self.has_stale_sums
                || sums.is_some_and(|sums| ends.any(|shard| !self.fits(sums, shard).unwrap_or(true))))
    }

    /// Judges by the shard's length and its first block.
    fn fits(&self, sums: &Sums, (id, stat): (&ShardId, &Stat)) -> disk::Result<bool> {
        let Some(sum) = sums.shards.get(id).filter(|sum| sum.len == stat.len) else { return Ok(false) };
        let (shard, mut hasher) =
            (self.files.disk().open(&self.files.shard(*id), Open::Read)?, CrcHasher::new());
        shard.for_each_piece(0..stat.len.min(sums.block_len), |piece| {
            hasher.update(piece);
            Ok(())
        })?;
        Ok(sum.blocks.first() == Some(&hasher.finish()))
    }
}

/// The length that most shards have, and how many do.
pub(super) fn usual_len(lens: impl Iterator<Item = u64> + Clone) -> Option<(u64, usize)> {
    let counted = lens.clone().map(|len| (len, lens.clone().filter(|&other| other == len).count()));
    counted.max_by_key(|&(len, count)| (len > 0, count, len))
}
