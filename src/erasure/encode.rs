//! From a `.dat` to shards, in the layout that every Go program of the cluster reads.

use std::collections::BTreeMap;

use tokio_util::sync::CancellationToken;

use super::{Error, Result, ShardFiles, index, sums::Sums, sweep::Sweep};
use crate::{
    disk::{self, File, Staged},
    format::{Encoding, Feature, OffsetWidth, Row, ShardId, ShardSet, VolumeInfo},
};

/// A volume at one moment. What is appended to it later is not encoded.
pub(crate) struct Original {
    pub(crate) dat: File,
    pub(crate) dat_len: u64,
    /// The live rows, sorted by id.
    pub(crate) rows: Vec<Row>,
    pub(crate) width: OffsetWidth,
}

/// A complete and durable encode, still under temporary names.
pub(crate) struct Encoded {
    files: ShardFiles,
    encoding: Encoding,
    /// In the order in which they go in place.
    staged: Vec<Staged>,
}

/// The layout and the lengths in `encoding` are filled in here.
pub(crate) fn encode(
    original: &Original,
    encoding: Encoding,
    files: &ShardFiles,
    cancel: &CancellationToken,
) -> Result<Encoded> {
    let (ratio, dat_len) = (encoding.ratio, original.dat_len);
    // Beyond that, an entry holds only the low bits of its offset, and no reader of shards looks further.
    if dat_len > original.width.max_volume_len() {
        return Err(Error::Outgrown(original.width));
    }
    let (shard_len, compat) = (ratio.shard_len(dat_len), files.folder.compat());
    let encoding = Encoding {
        block_len: compat.allows(Feature::ContiguousShards).then_some(shard_len),
        dat_len: Some(dat_len),
        encoded_at_ns: if compat.allows(Feature::EncodeTime) { encoding.encoded_at_ns } else { 0 },
        ..encoding
    };
    let layout = encoding.layout(shard_len);

    let shards = stage_shards(ratio.all(), shard_len, |_| files)?;
    let write = |id, piece: &[u8], offset| shards[&id].file().write_cold(piece, offset);
    let cut = |id: ShardId, piece: &mut [u8], offset| {
        let start = layout.dat_offset(id, offset);
        let (data, padding) =
            piece.split_at_mut(dat_len.saturating_sub(start).min(piece.len() as u64) as usize);
        original.dat.read_exact(data, start)?;
        padding.fill(0);
        write(id, piece, offset)
    };
    let block_len = Sums::USUAL_BLOCK_LEN;
    let sweep = Sweep {
        ratio,
        read: ratio.data(),
        compute: ratio.parity(),
        shard_len,
        summed_block_len: block_len,
        cancel,
    };
    let sums = sweep.run(cut, write)?.sums;

    // Older releases would leave it behind, and 4.09 the journal with it, for the next encode to inherit.
    let mut staged_sums = None;
    if compat.allows(Feature::ShardChecksums) {
        let sums = Sums::checked(encoding.shape(), block_len, sums, Some(&original.rows));
        let staged = staged_sums.insert(files.disk().stage(&files.in_data_dir("ecsum"))?);
        staged.file().write(&[sums.to_bytes()], 0)?;
    }
    let staged_index = files.disk().stage(&files.in_index_dir("ecx"))?;
    index::write_rows(staged_index.file(), &original.rows, original.width)?;
    // The `.ecx` comes last, since shards without one are known to be unfinished.
    let staged: Vec<_> = shards.into_values().chain(staged_sums).chain([staged_index]).collect();
    staged.iter().try_for_each(|staged| staged.file().sync())?;
    Ok(Encoded { files: files.clone(), encoding, staged })
}

impl Encoded {
    /// Puts the files in place. No file of an earlier encode may be left. `info` goes into the `.vif`.
    pub(crate) fn commit(self, info: VolumeInfo) -> disk::Result<()> {
        self.files.record(&self.encoding, info)?;
        self.staged.into_iter().try_for_each(Staged::commit)
    }
}

pub(super) fn stage_shards<'a>(
    ids: ShardSet,
    len: u64,
    folder_for: impl Fn(ShardId) -> &'a ShardFiles,
) -> disk::Result<BTreeMap<ShardId, Staged>> {
    let stage = |id| {
        let files = folder_for(id);
        let staged = files.disk().stage(&files.shard(id))?;
        // Files that grow side by side would otherwise end up interleaved on the disk.
        staged.file().preallocate(len);
        Ok((id, staged))
    };
    ids.iter().map(stage).collect()
}
