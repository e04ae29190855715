//! Where the bytes of a `.dat` lie in the shards that it was encoded into.

use std::{fmt, ops::Range};

use super::{EcShardConfig, Version, VolumeInfo};

const SMALL_BLOCK: u64 = 1 << 20;
const LARGE_BLOCK: u64 = 1 << 30;
/// No volume is this long, and sums of such lengths cannot overflow.
const MAX_LEN: u64 = 1 << 50;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ShardId(u8);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("invalid shard id {0}: a volume has at most {max} shards", max = ShardId::COUNT)]
pub(crate) struct InvalidShardId(u32);

impl ShardId {
    /// Heartbeats carry a volume's shards as the bits of one word.
    pub(crate) const COUNT: u8 = 32;
    /// The shard that starts with the superblock.
    pub(crate) const FIRST: Self = Self(0);

    pub(crate) fn number(self) -> u8 {
        self.0
    }

    pub(crate) fn extension(self) -> String {
        format!("ec{:02}", self.0)
    }

    pub(crate) fn of_extension(extension: &str) -> Option<Self> {
        let id = Self::try_from(extension.strip_prefix("ec")?.parse::<u32>().ok()?).ok()?;
        (id.extension() == extension).then_some(id)
    }
}

impl TryFrom<u32> for ShardId {
    type Error = InvalidShardId;

    fn try_from(number: u32) -> Result<Self, InvalidShardId> {
        if number < Self::COUNT.into() { Ok(Self(number as u8)) } else { Err(InvalidShardId(number)) }
    }
}

impl fmt::Display for ShardId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Some of a volume's shards, one bit for each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct ShardSet(pub(crate) u32);

impl ShardSet {
    pub(crate) const ALL: Self = Self(u32::MAX);

    pub(crate) fn contains(self, id: ShardId) -> bool {
        self.0 >> id.0 & 1 == 1
    }

    pub(crate) fn insert(&mut self, id: ShardId) {
        self.0 |= 1 << id.0;
    }

    pub(crate) fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub(crate) fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    pub(crate) fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    pub(crate) fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub(crate) fn iter(self) -> impl Iterator<Item = ShardId> {
        (0..ShardId::COUNT).map(ShardId).filter(move |&id| self.contains(id))
    }
}

impl From<ShardId> for ShardSet {
    fn from(id: ShardId) -> Self {
        Self(1 << id.0)
    }
}

impl FromIterator<ShardId> for ShardSet {
    fn from_iter<I: IntoIterator<Item = ShardId>>(ids: I) -> Self {
        ids.into_iter().map(Self::from).fold(Self::default(), Self::union)
    }
}

impl fmt::Display for ShardSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter().map(ShardId::number)).finish()
    }
}

/// How many shards hold data, and how many parity.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ratio {
    data: u8,
    parity: u8,
}

impl Ratio {
    pub(crate) const USUAL: Self = Self { data: 10, parity: 4 };

    /// Go encodes at the usual ratio when a `.vif` names none that is possible.
    pub(crate) fn of(config: EcShardConfig) -> Self {
        match (config.data_shards, config.parity_shards) {
            (data @ 1..32, parity @ 1..32) if data + parity <= ShardId::COUNT.into() => {
                Self { data: data as u8, parity: parity as u8 }
            }
            _ => Self::USUAL,
        }
    }

    /// This many shards, of any kind, give all others.
    pub(crate) const fn needed(self) -> usize {
        self.data as usize
    }

    pub(crate) fn data(self) -> ShardSet {
        (0..self.data).map(ShardId).collect()
    }

    pub(crate) fn parity(self) -> ShardSet {
        self.all().without(self.data())
    }

    pub(crate) fn all(self) -> ShardSet {
        (0..self.data + self.parity).map(ShardId).collect()
    }

    /// The length of every shard of a `.dat`, in either layout.
    pub(crate) fn shard_len(self, dat_len: u64) -> u64 {
        dat_len.div_ceil(self.data.into()).next_multiple_of(SMALL_BLOCK)
    }
}

impl fmt::Display for Ratio {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}+{}", self.data, self.parity)
    }
}

/// What is on record of one run of the encoder. Volumes from old releases have little of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Encoding {
    pub(crate) version: Version,
    pub(crate) ratio: Ratio,
    /// In the contiguous layout, the length of each shard's one block.
    pub(crate) block_len: Option<u64>,
    pub(crate) dat_len: Option<u64>,
    /// Tells this run's shards from those of another run on the same volume. 0 if it is not known.
    pub(crate) encoded_at_ns: i64,
    /// In seconds since 1970. 0 for never.
    pub(crate) expires_at: u64,
}

impl Encoding {
    pub(crate) fn of(info: &VolumeInfo) -> Self {
        let config = info.ec_shard_config.unwrap_or_default();
        let known = |len: i64| u64::try_from(len).ok().filter(|len| (1..MAX_LEN).contains(len));
        Self {
            version: Version::from_number(info.version).unwrap_or(Version::V3),
            ratio: Ratio::of(config),
            block_len: known(config.block_size),
            dat_len: known(info.dat_file_size),
            encoded_at_ns: config.encode_ts_ns,
            expires_at: info.expire_at_sec,
        }
    }

    /// `None` for the `.vif` of a plain volume, and for that of shards from the oldest releases.
    pub(crate) fn recorded_in(info: &VolumeInfo) -> Option<Self> {
        (info.ec_shard_config.is_some() || (info.dat_file_size > 0 && info.files.is_empty()))
            .then(|| Self::of(info))
    }

    fn config(&self) -> EcShardConfig {
        EcShardConfig {
            data_shards: self.ratio.data.into(),
            parity_shards: self.ratio.parity.into(),
            encode_ts_ns: self.encoded_at_ns,
            block_size: self.block_len.unwrap_or(0).cast_signed(),
        }
    }

    /// Puts this on record, leaving what `info` says of a plain volume.
    pub(crate) fn describe(&self, info: &mut VolumeInfo) {
        info.version = self.version as u32;
        info.dat_file_size = self.dat_len.unwrap_or(0).cast_signed();
        info.expire_at_sec = self.expires_at;
        info.ec_shard_config = Some(self.config());
    }

    /// Whether a release that knows only rows would misread the shards. With one small block each, both layouts
    /// are the same.
    pub(crate) fn differs_from_rows(&self) -> bool {
        self.block_len.is_some_and(|len| len > SMALL_BLOCK)
    }

    /// Shards of one small block are the same in both layouts.
    pub(crate) fn is_laid_out_like(&self, other: &Self) -> bool {
        let shape = |it: &Self| (it.ratio, it.block_len.filter(|&len| len != SMALL_BLOCK));
        shape(self) == shape(other)
    }

    /// Whether nothing shows the two to be of different encodes. Times only name an encode here, and releases
    /// before 4.33 record none. A length alone may be a damaged one.
    pub(crate) fn may_be(&self, other: &Self) -> bool {
        let same_len = self.dat_len.zip(other.dat_len).is_none_or(|(ours, theirs)| ours == theirs);
        self.encoded_at_ns == other.encoded_at_ns
            || (same_len && (self.encoded_at_ns == 0 || other.encoded_at_ns == 0))
    }

    /// The ratio and the layout, without the time.
    pub(crate) fn shape(&self) -> EcShardConfig {
        EcShardConfig { encode_ts_ns: 0, ..self.config() }
    }

    pub(crate) fn shard_len(&self) -> Option<u64> {
        self.block_len.or(self.dat_len.map(|len| self.ratio.shard_len(len)))
    }

    /// `shard_len` stands in for the length of the `.dat` where that is not on record.
    pub(crate) fn layout(&self, shard_len: u64) -> Layout {
        let data_shards = u64::from(self.ratio.data);
        match self.block_len {
            Some(block_len) => Layout { data_shards, large_block: block_len, large_rows: 1 },
            None => {
                // Shards of whole gigabytes are far more often padded up to that than cut from a `.dat` of
                // exactly ten times their length, so their last gigabyte is taken to be in small blocks.
                let share = self.dat_len.map_or(shard_len.saturating_sub(1), |len| len / data_shards);
                Layout { data_shards, large_block: LARGE_BLOCK, large_rows: share / LARGE_BLOCK }
            }
        }
    }
}

/// The `.dat` is dealt out to the data shards in rows of one block each: first the large rows, then rows of
/// 1 MiB blocks. The contiguous layout is a single large row; the older one has blocks of 1 GiB.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Layout {
    data_shards: u64,
    large_block: u64,
    large_rows: u64,
}

/// Bytes that follow each other both in the `.dat` and in one shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Span {
    pub(crate) shard: ShardId,
    pub(crate) offset: u64,
    pub(crate) len: u64,
}

impl Layout {
    /// Where this part of the `.dat` lies, in order.
    pub(crate) fn spans(self, mut range: Range<u64>) -> impl Iterator<Item = Span> {
        std::iter::from_fn(move || {
            let span = (!range.is_empty()).then(|| self.rest_of_block(range.start))?;
            let len = span.len.min(range.end - range.start);
            range.start += len;
            Some(Span { len, ..span })
        })
    }

    pub(crate) fn shards(self, range: Range<u64>) -> ShardSet {
        self.spans(range).map(|span| span.shard).collect()
    }

    /// Where in the `.dat` the byte at `offset` of a data shard is from.
    pub(crate) fn dat_offset(self, shard: ShardId, offset: u64) -> u64 {
        let block = if offset < self.large_rows * self.large_block { self.large_block } else { SMALL_BLOCK };
        let within = offset % block;
        (offset - within) * self.data_shards + u64::from(shard.0) * block + within
    }

    fn rest_of_block(self, dat_offset: u64) -> Span {
        let in_large_rows = self.large_rows * self.large_block;
        let (start, block, offset) = match dat_offset.checked_sub(in_large_rows * self.data_shards) {
            None => (0, self.large_block, dat_offset),
            Some(beyond) => (in_large_rows, SMALL_BLOCK, beyond),
        };
        let (number, within) = (offset / block, offset % block);
        Span {
            shard: ShardId((number % self.data_shards) as u8),
            offset: start + number / self.data_shards * block + within,
            len: block - within,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = SMALL_BLOCK;
    const GIB: u64 = LARGE_BLOCK;

    fn older(dat_len: u64) -> Encoding {
        Encoding::of(&VolumeInfo { dat_file_size: dat_len.cast_signed(), ..VolumeInfo::default() })
    }

    fn spans(layout: Layout, start: u64, len: u64) -> Vec<(u8, u64, u64)> {
        layout.spans(start..start + len).map(|span| (span.shard.0, span.offset, span.len)).collect()
    }

    #[test]
    fn the_layouts_part_after_the_first_mebibyte_of_a_shard() {
        let contiguous = Encoding { block_len: Some(3 * MIB), ..older(25_000_000) };
        assert_eq!(older(25_000_000).shard_len(), Some(3 * MIB));
        assert_eq!(spans(contiguous.layout(0), 12 * MIB - 5, 9), [(3, 3 * MIB - 5, 5), (4, 0, 4)]);
        assert_eq!(spans(older(25_000_000).layout(0), 10 * MIB - 5, 9), [(9, MIB - 5, 5), (0, MIB, 4)]);
    }

    #[test]
    fn a_row_is_large_only_if_the_volume_fills_it() {
        let [under, exact, over] = [10 * GIB - 8, 10 * GIB, 10 * GIB + 8].map(older);
        assert_eq!([under, exact, over].map(|e| e.shard_len()), [GIB, GIB, GIB + MIB].map(Some));
        assert_eq!(spans(under.layout(GIB), GIB, 8), [(4, 102 * MIB, 8)]);
        assert_eq!(spans(exact.layout(GIB), GIB, 8), [(1, 0, 8)]);
        assert_eq!(spans(over.layout(GIB + MIB), 10 * GIB - 8, 16), [(9, GIB - 8, 8), (0, GIB, 8)]);
        assert_eq!(older(0).layout(GIB), under.layout(GIB));
        assert_eq!(older(0).layout(GIB + MIB), over.layout(GIB + MIB));
    }

    #[test]
    fn every_byte_of_a_data_shard_leads_back_to_its_place_in_the_dat() {
        let contiguous = Encoding { block_len: Some(3 * MIB), ..older(25_000_000) };
        for encoding in [contiguous, older(25_000_000), older(21 * GIB)] {
            let (layout, len) = (encoding.layout(0), encoding.dat_len.unwrap());
            for at in (0..len).step_by((len / 997) as usize) {
                let span = layout.rest_of_block(at);
                assert_eq!(layout.dat_offset(span.shard, span.offset), at);
            }
        }
    }

    #[test]
    fn absurd_records_count_as_none() {
        let config =
            EcShardConfig { data_shards: 30, parity_shards: 3, block_size: i64::MAX, encode_ts_ns: 0 };
        let info = VolumeInfo { dat_file_size: -1, ec_shard_config: Some(config), ..VolumeInfo::default() };
        assert_eq!(Encoding::of(&info), older(0));
        assert_eq!(
            ["ec07", "ec7", "ec32", "ec+7", "ecx"].map(ShardId::of_extension).iter().flatten().count(),
            1
        );
    }
}
