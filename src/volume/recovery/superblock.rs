//! Reading a `.dat`'s superblock, and making a new one where it is zeroed, cut short or garbled.
//!
//! The records tell the version. Nothing here need tell the replication and the TTL, so those count as guessed
//! until the other replicas have been asked. The guess is "no TTL", since a wrong one would delete the volume.
//! An empty `.guess` file keeps the question open across a restart.

use crate::{
    disk::{self, File, PIECE_LEN},
    format::{NeedleId, OffsetWidth, ReplicaPlacement, Superblock, Ttl, Version, VolumeInfo, needle::Head},
    index::IndexFile,
    volume::{
        OpenError, VolumeFiles,
        dat::{Dat, EARLIEST_APPEND_NS, Reader, Record},
    },
};

/// How many entries at each end of the `.idx` are followed to their records.
const SAMPLE: u64 = 4;

pub(super) enum Found {
    Sound(Superblock),
    /// Only its version was wrong.
    Corrected(Superblock),
    Guessed(Superblock),
}

impl Found {
    pub(super) fn in_file(dat: &File, idx: Option<&File>, info: &VolumeInfo) -> Result<Self, OpenError> {
        let len = dat.stat()?.len;
        let mut bytes = [0; Superblock::LEN];
        dat.read_exact(&mut bytes[..len.min(Superblock::LEN as u64) as usize], 0)?;
        let (stored, declared) = (Superblock::parse(bytes), Version::from_number(info.version));
        let is_whole = len >= Superblock::LEN as u64;
        if let Ok(stored) = stored
            && (is_whole && stored.extra_len == 0 && stored.version == declared.unwrap_or(Version::V3))
        {
            return Ok(Self::Sound(stored));
        }

        let shown = version_shown(dat, len, idx)?;
        let version = match (stored, shown) {
            // A real extra part leaves no room for a record right behind the first eight bytes.
            (Ok(stored), Some(version))
                if stored.version != version
                    || (stored.extra_len > 0 && starts_with_record(dat, len, version)?) =>
            {
                version
            }
            (Ok(stored), None)
                if (is_whole && stored.end() > len)
                    || (stored.extra_len > 0 && starts_with_record(dat, len, stored.version)?) =>
            {
                stored.version
            }
            (Ok(stored), _) if is_whole => return Ok(Self::Sound(stored)),
            (_, Some(version)) => version,
            (_, None) if is_new(dat, len, idx, info)? => declared.unwrap_or(Version::V3),
            (stored, None) => return Err(stored.err().map_or(OpenError::NoSuperblock, OpenError::from)),
        };
        bytes[0] = version as u8;
        let kept = Superblock::parse(bytes)?;
        let has_ttl = info.expire_at_sec != 0;
        let ttl_fits = if has_ttl { kept.ttl.duration().is_some() } else { kept.ttl == Ttl::default() };
        if kept.extra_len == 0 && ttl_fits && bytes[1..] != [0; 7] {
            return Ok(Self::Corrected(kept));
        }
        Ok(Self::Guessed(Superblock::new(
            version,
            info.replication.parse().unwrap_or_default(),
            Ttl::default(),
        )))
    }

    pub(super) fn superblock(&self) -> Superblock {
        let (Self::Sound(superblock) | Self::Corrected(superblock) | Self::Guessed(superblock)) = self;
        *superblock
    }

    /// Whether this load, or an earlier one, has made a guess that still stands unconfirmed.
    pub(super) fn is_guessed(&self, files: &VolumeFiles) -> disk::Result<bool> {
        Ok(matches!(self, Self::Guessed(_)) || files.disk().exists(&files.in_data_dir("guess"))?)
    }

    pub(super) fn repair(&self, files: &VolumeFiles, dat: &File) -> disk::Result<()> {
        if matches!(self, Self::Sound(_)) {
            return Ok(());
        }
        let kept = files.disk().set_aside(dat, 0..dat.stat()?.len.min(Superblock::LEN as u64))?;
        if matches!(self, Self::Guessed(_)) {
            files.disk().replace(&files.in_data_dir("guess"), &[])?;
        }
        write(dat, self.superblock())?;
        let kept = kept.map(|path| format!("; kept the old bytes in {path:?}")).unwrap_or_default();
        let version = self.superblock().version as u8;
        tracing::warn!(
            "recovered volume {}: wrote a new superblock of version {version}{kept}",
            files.name.id
        );
        Ok(())
    }
}

pub(in crate::volume) fn write(dat: &File, superblock: Superblock) -> disk::Result<()> {
    let modified = dat.stat()?.modified;
    dat.write(&[superblock.to_bytes()], 0)?;
    // Go takes the file's time for the volume's age.
    dat.set_modified(modified);
    dat.sync()
}

/// Whether the `.dat` is what a crash leaves of one that never held anything durably.
fn is_new(dat: &File, len: u64, idx: Option<&File>, info: &VolumeInfo) -> disk::Result<bool> {
    // An empty file may also be left where a volume was encoded, or tiered, and must not pass for that volume.
    let has_rows = idx.map(File::stat).transpose()?.is_some_and(|stat| stat.len > 0);
    if info.ec_shard_config.is_some() || (has_rows && info.version == 0) {
        return Ok(false);
    }
    for offset in (Superblock::LEN as u64..len).step_by(PIECE_LEN) {
        let piece = dat.read_vec(offset, (len - offset).min(PIECE_LEN as u64) as usize)?;
        if piece.iter().any(|&byte| byte != 0) {
            return Ok(false);
        }
    }
    Ok(true)
}

/// The version that the first record, and those of a few rows, are in. The damage may have taken the first.
fn version_shown(file: &File, len: u64, idx: Option<&File>) -> disk::Result<Option<Version>> {
    let mut offsets = vec![Superblock::LEN as u64];
    for (idx, width) in idx.into_iter().flat_map(|idx| OffsetWidth::ALL.map(|width| (idx, width))) {
        let rows = IndexFile::new(idx, width)?;
        for numbers in [0..SAMPLE, rows.row_count().saturating_sub(SAMPLE)..rows.row_count()] {
            rows.for_each(numbers, |row| offsets.push(row.offset))?;
        }
    }
    for offset in offsets {
        // A record of version 3 is one of version 2 with a time behind it, so the newest goes first.
        for version in [Version::V3, Version::V2, Version::V1] {
            let dat = as_version(file, len, version);
            if let Some(record) = sound_record(&dat, offset)?
                && (record.end() == len || sound_record(&dat, record.end())?.is_some())
            {
                return Ok(Some(version));
            }
        }
    }
    Ok(None)
}

fn starts_with_record(file: &File, len: u64, version: Version) -> disk::Result<bool> {
    let (dat, mut offset) = (as_version(file, len, version), Superblock::LEN as u64);
    let mut reader = Reader::new(&dat, PIECE_LEN);
    // One of size 0 has no checksum to show.
    while reader.head(offset)?.is_some_and(|head| head.size == 0 && head.id != NeedleId(0)) {
        offset += version.record_len(0);
    }
    Ok((offset == len && len > Superblock::LEN as u64) || sound_record(&dat, offset)?.is_some())
}

fn as_version(file: &File, len: u64, version: Version) -> Dat {
    Dat::new(file.clone(), len, Superblock::new(version, ReplicaPlacement::default(), Ttl::default()))
}

/// The record at `offset`, if it has data that matches its checksum, which other bytes do not by chance.
fn sound_record(dat: &Dat, offset: u64) -> disk::Result<Option<Record>> {
    let mut reader = Reader::new(dat, 0);
    let fits = |head: &Head| head.data_len > 0 && offset + head.record_len() <= dat.len;
    let Some(head) = reader.head(offset)?.filter(fits) else { return Ok(None) };
    let record = reader.record(offset, head)?;
    let is_dated = dat.version() != Version::V3 || record.append_at_ns() >= EARLIEST_APPEND_NS;
    Ok((is_dated && reader.verifies(&record)?).then_some(record))
}
