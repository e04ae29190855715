//! The note of how much of a volume has been synced, by which a torn write is told from rot without a clock.
//!
//! It is a lower bound, so losing an update costs nothing but a longer check. Go ignores the file. What Go appends
//! leaves the note true, and anything else that Go does to the `.dat` leaves it void.

use std::time::{Duration, SystemTime};

use bytes::{Buf, BufMut};

use super::{VolumeFiles, dat::Dat};
use crate::{
    disk::{self, File, Open},
    format::Crc,
};

pub(super) const EXTENSION: &str = "synced";
const MAGIC: [u8; 4] = *b"SVSN";
const VERSION: u8 = 1;
const LEN: usize = 40;
/// So much of the `.dat` ties the note to it: enough for an append time, and too little for rot in a header to void it.
const FINGERPRINT_LEN: u64 = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Note {
    pub(super) dat_len: u64,
    /// How many entries of the `.idx` are synced.
    pub(super) entries: u64,
    /// The time of the newest write, whose record a vacuum may drop.
    pub(super) written_at: SystemTime,
    /// The `.idx` was once missing and has been rebuilt, so the old one may turn up again.
    pub(super) index_was_lost: bool,
}

/// What a volume's note says of its `.dat` as that is now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Noted {
    Absent,
    Holds(Note),
    /// It is of the same volume before one vacuum.
    Vacuumed(Note),
    OfLaterRevision(Note),
    /// It is of this revision, and vouches for more than the file has.
    OfLongerFile,
    Void,
}

impl Noted {
    pub(super) fn read(files: &VolumeFiles, dat: &Dat) -> disk::Result<Self> {
        // Like any other damage to it, a note that cannot be read is no reason not to load the volume.
        let Some(bytes) = files.disk().read_small(&files.in_data_dir(EXTENSION)).unwrap_or(Some(Vec::new()))
        else {
            return Ok(Self::Absent);
        };
        let Some((note, revision, stored)) = parse(&bytes) else { return Ok(Self::Void) };
        Ok(match dat.superblock.revision.wrapping_sub(revision).cast_signed() {
            0 if note.dat_len <= dat.len && fingerprint(dat, note.dat_len)? == stored => Self::Holds(note),
            0 if note.dat_len > dat.len.max(dat.superblock.end()) => Self::OfLongerFile,
            1 => Self::Vacuumed(note),
            ..0 => Self::OfLaterRevision(note),
            _ => Self::Void,
        })
    }

    pub(super) fn holding(self) -> Option<Note> {
        if let Self::Holds(note) = self { Some(note) } else { None }
    }

    /// Whatever else has changed, its account of the volume's past is still true.
    pub(super) fn of_this_volume(self) -> Option<Note> {
        if let Self::Holds(note) | Self::Vacuumed(note) = self { Some(note) } else { None }
    }
}

impl Note {
    /// What it says must be true by now. It is one sector, written in place, and is not synced here.
    pub(super) fn write(self, files: &VolumeFiles, dat: &Dat) -> disk::Result<File> {
        let (bytes, file) = (self.to_bytes(dat)?, open(files)?);
        // A failed write may have left half a note, which is none, and later writes would be judged without one.
        file.write(&[&bytes], 0)
            .or_else(|_| file.write(&[&bytes], 0).and_then(|()| file.sync()))
            .map(|()| file)
    }

    /// Takes the place of one that is void. The next start must not see it unless it would outlast a power cut.
    pub(super) fn replace(self, files: &VolumeFiles, dat: &Dat) -> disk::Result<()> {
        let replace = || files.disk().replace(&files.in_data_dir(EXTENSION), &self.to_bytes(dat)?);
        replace().or_else(|_| replace())
    }

    fn to_bytes(self, dat: &Dat) -> disk::Result<Vec<u8>> {
        let nanos = self.written_at.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_nanos();
        let mut bytes = Vec::with_capacity(LEN);
        bytes.put_slice(&MAGIC);
        bytes.put_u8(VERSION);
        bytes.put_u8(self.index_was_lost.into());
        bytes.put_u16(dat.superblock.revision);
        bytes.put_u64(self.dat_len);
        bytes.put_u64(self.entries);
        bytes.put_u64(u64::try_from(nanos).unwrap_or(u64::MAX));
        bytes.put_u32(fingerprint(dat, self.dat_len)?.0);
        bytes.put_u32(Crc::of(&bytes).0);
        Ok(bytes)
    }
}

pub(super) fn open(files: &VolumeFiles) -> disk::Result<File> {
    let (disk, path) = (files.disk(), files.in_data_dir(EXTENSION));
    disk.open_if_present(&path, Open::Update)?.map_or_else(|| disk.open(&path, Open::Create), Ok)
}

fn parse(bytes: &[u8]) -> Option<(Note, u16, Crc)> {
    let (content, mut checksum) = bytes.get(..LEN)?.split_at(LEN - 4);
    let mut rest = content.strip_prefix(&MAGIC)?.strip_prefix(&[VERSION])?;
    let (index_was_lost, revision) = (rest.get_u8() & 1 == 1, rest.get_u16());
    let (dat_len, entries) = (rest.get_u64(), rest.get_u64());
    let written_at = SystemTime::UNIX_EPOCH + Duration::from_nanos(rest.get_u64());
    let note = Note { dat_len, entries, written_at, index_was_lost };
    (Crc::of(content).0 == checksum.get_u32()).then(|| (note, revision, Crc(rest.get_u32())))
}

fn fingerprint(dat: &Dat, len: u64) -> disk::Result<Crc> {
    let start = len.saturating_sub(FINGERPRINT_LEN).max(dat.superblock.end());
    Ok(Crc::of(&dat.file.read_vec(start, len.saturating_sub(start) as usize)?))
}
