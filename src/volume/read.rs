//! Reading a needle: small ones whole, large ones as a stream.

use std::{io::ErrorKind, ops::Range, sync::Arc, time::SystemTime};

use bytes::{Bytes, BytesMut};
use futures_util::{
    FutureExt, StreamExt, TryFutureExt, TryStreamExt,
    future::BoxFuture,
    stream::{self, BoxStream},
};

use super::{DatFile, ReadError, Snapshot, Volume, dat::admits_any_cookie};
use crate::{
    disk::PIECE_LEN,
    format::{
        Cookie, Crc, CrcHasher, Extent, Meta, NeedleId, NewNeedle, Version,
        needle::{Damage, Head, Tail},
    },
};

/// Data up to this length is read and checked before any of it is sent.
const MAX_LOADED_LEN: u32 = 1 << 20;
/// The index gives only the size with the metadata, so this allows for the longest.
pub(super) const MAX_LOADED_SIZE: u32 = MAX_LOADED_LEN + Meta::MAX_LEN as u32 + 4;

/// The bytes of a `.dat`, wherever they are kept.
pub(crate) trait Source: Send + Sync + 'static {
    /// Reads exactly `len` bytes.
    fn read(&self, offset: u64, len: usize) -> BoxFuture<'_, Result<Bytes, ReadError>>;

    /// Exactly the bytes of `range`, in pieces that are not empty.
    fn stream(self: Arc<Self>, range: Range<u64>) -> Pieces {
        read_in_pieces(self, range)
    }
}

type Pieces = BoxStream<'static, Result<Bytes, ReadError>>;

fn read_in_pieces(source: Arc<impl Source + ?Sized>, range: Range<u64>) -> Pieces {
    let end = range.end;
    let read = move |start: u64| {
        let source = source.clone();
        async move { source.read(start, (end - start).min(PIECE_LEN as u64) as usize).await }
    };
    stream::iter(range.step_by(PIECE_LEN)).then(read).boxed()
}

impl Source for Snapshot {
    fn read(&self, offset: u64, len: usize) -> BoxFuture<'_, Result<Bytes, ReadError>> {
        match &self.dat {
            DatFile::Local(file) => file.read(offset, len).err_into().boxed(),
            DatFile::Remote(object) => object.read(offset, len),
        }
    }

    fn stream(self: Arc<Self>, range: Range<u64>) -> Pieces {
        match &self.dat {
            DatFile::Local(_) => read_in_pieces(self, range),
            DatFile::Remote(object) => object.clone().stream(range),
        }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ReadOptions {
    /// Also find a deleted needle, as long as no vacuum has removed it.
    pub(crate) deleted: bool,
    pub(crate) healing: Healing,
}

/// How far the mending goes that a read sets off. A server that is mending asks less of its peers than a client
/// does, so that damage on several of them cannot send requests round in a circle.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Healing {
    Off,
    Here,
    /// The holders of other damaged shards are told too.
    #[default]
    Everywhere,
}

/// Called on damage that the outcome of a read does not show.
pub(crate) type Alarm = Arc<dyn Fn() + Send + Sync>;

pub(crate) struct Needle {
    /// As its record has it.
    pub(crate) id: NeedleId,
    pub(crate) cookie: Cookie,
    /// The size in the index, which includes the metadata.
    pub(crate) size: u32,
    pub(crate) meta: Meta,
    pub(crate) checksum: Crc,
    pub(crate) data: Data,
}

#[derive(Clone)]
pub(crate) enum Data {
    /// Its checksum has been verified.
    Loaded(Bytes),
    Streamed(Streamed),
}

/// Data that is still on the disk. It stays readable through a vacuum or a delete.
#[derive(Clone)]
pub(crate) struct Streamed {
    source: Arc<dyn Source>,
    record_offset: u64,
    /// Where the data lies in the source.
    range: Range<u64>,
    stored: Crc,
    alarm: Option<Alarm>,
}

impl Volume {
    /// Reads needle `id`. With a `cookie`, only if that is its own.
    pub(crate) async fn read(
        &self,
        id: NeedleId,
        cookie: Option<Cookie>,
        options: ReadOptions,
    ) -> Result<Needle, ReadError> {
        let snapshot = self.snapshot();
        if snapshot.is_detached() {
            return Err(ReadError::Detached);
        }
        let entry = snapshot.entry(id).await?.ok_or(ReadError::NotFound)?;
        // A deleted empty file has nothing to give back.
        if entry.deleted && (!options.deleted || entry.extent.size == 0) {
            return Err(ReadError::Deleted);
        }
        let version = snapshot.superblock.version;
        Needle::read(snapshot, version, id, cookie, entry.extent).await
    }
}

impl Needle {
    /// Reads the record that an index has at `extent`.
    pub(crate) async fn read(
        source: Arc<dyn Source>,
        version: Version,
        id: NeedleId,
        cookie: Option<Cookie>,
        extent: Extent,
    ) -> Result<Self, ReadError> {
        let damaged = |damage| ReadError::Damaged { offset: extent.offset, damage };
        let whole = extent.size <= MAX_LOADED_SIZE;
        let first_len = if whole { version.record_len(extent.size) as usize } else { Head::LEN };
        let first = match source.read(extent.offset, first_len).await {
            Err(ReadError::Disk(error)) if extent.size == 0 && error.kind() == ErrorKind::UnexpectedEof => {
                Bytes::new()
            }
            first => first?,
        };
        let head = match Head::parse_expected(&first, version, id, extent.size) {
            Ok(head) if !admits_any_cookie(&head) => head,
            // The entry of an empty file says all that there is to it, and Go serves it from that alone.
            _ if extent.size == 0 => return Ok(Self::empty(id, cookie.unwrap_or(Cookie(0)))),
            other => other.map_err(damaged)?,
        };
        if cookie.is_some_and(|cookie| cookie != head.cookie) {
            return Err(ReadError::WrongCookie);
        }

        let (data, tail) = (head.data_range(), head.tail_range());
        let tail = match whole {
            true => first.slice(tail.start as usize..),
            false => source.read(extent.offset + tail.start, (tail.end - tail.start) as usize).await?,
        };
        let tail = Tail::parse(&head, tail).map_err(damaged)?;
        if tail.expires_at().is_some_and(|end| end <= SystemTime::now()) {
            return Err(ReadError::NotFound);
        }

        let (data, checksum) = if whole {
            let data = first.slice(data.start as usize..data.end as usize);
            let computed = Crc::of(&data);
            // A tombstone's checksum is that of another record.
            if head.size > 0 {
                tail.verify(computed).map_err(damaged)?;
            }
            (Data::Loaded(data), computed)
        } else {
            let range = extent.offset + data.start..extent.offset + data.end;
            let streamed =
                Streamed { source, record_offset: extent.offset, range, stored: tail.checksum, alarm: None };
            (Data::Streamed(streamed), tail.checksum)
        };
        Ok(Self { id, cookie: head.cookie, size: head.size, meta: tail.meta, checksum, data })
    }

    fn empty(id: NeedleId, cookie: Cookie) -> Self {
        Self {
            id,
            cookie,
            size: 0,
            meta: Meta::default(),
            checksum: Crc(0),
            data: Data::Loaded(Bytes::new()),
        }
    }

    /// The record that deletes this needle, which was read as `id`.
    pub(crate) fn tombstone(&self, id: NeedleId) -> NewNeedle {
        NewNeedle::tombstone(id, self.cookie, self.checksum)
    }
}

impl Data {
    pub(crate) fn len(&self) -> u64 {
        match self {
            Self::Loaded(bytes) => bytes.len() as u64,
            Self::Streamed(streamed) => streamed.range.end - streamed.range.start,
        }
    }

    /// Has any stream of it raise the `alarm` before it fails its checksum.
    pub(crate) fn on_damage(&mut self, alarm: Alarm) {
        if let Self::Streamed(streamed) = self {
            streamed.alarm = Some(alarm);
        }
    }

    /// All of it in memory, for an answer that cannot be streamed.
    pub(crate) async fn whole(&self) -> Result<Bytes, ReadError> {
        match self {
            Self::Loaded(bytes) => Ok(bytes.clone()),
            Self::Streamed(_) => Ok(self.stream(0..self.len()).try_collect::<BytesMut>().await?.freeze()),
        }
    }

    /// The part of `range` that lies within the data, in pieces. A stream of all the data ends in an error in
    /// place of its last piece if the checksum fails. A smaller range of streamed data is not checked.
    pub(crate) fn stream(&self, range: Range<u64>) -> BoxStream<'static, Result<Bytes, ReadError>> {
        let end = range.end.min(self.len());
        let start = range.start.min(end);
        match self {
            Self::Loaded(bytes) => stream::iter([Ok(bytes.slice(start as usize..end as usize))]).boxed(),
            Self::Streamed(data) => {
                let rest = data.range.start + start..data.range.start + end;
                let hasher = (rest == data.range).then(CrcHasher::new);
                let pieces = data.source.clone().stream(rest.clone());
                stream::try_unfold(Cursor { data: data.clone(), pieces, rest, hasher }, Cursor::next).boxed()
            }
        }
    }
}

struct Cursor {
    data: Streamed,
    pieces: Pieces,
    rest: Range<u64>,
    hasher: Option<CrcHasher>,
}

impl Cursor {
    async fn next(mut self) -> Result<Option<(Bytes, Self)>, ReadError> {
        let Some(piece) = self.pieces.try_next().await? else { return Ok(None) };
        self.rest.start += piece.len() as u64;
        if let Some(hasher) = &mut self.hasher {
            hasher.update(&piece);
            let (stored, computed) = (self.data.stored, hasher.finish());
            if self.rest.is_empty() && !computed.matches(stored) {
                self.data.alarm.iter().for_each(|alarm| alarm());
                let damage = Damage::Checksum { stored, computed };
                return Err(ReadError::Damaged { offset: self.data.record_offset, damage });
            }
        }
        Ok(Some((piece, self)))
    }
}
