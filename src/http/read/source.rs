//! The bytes of a file, wherever they come from, with a known length and access by range.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};

use crate::http::body::Pieces;
use crate::http::content::gzip::{self, InflateError, Inflater};
use crate::http::{Error, limits};
use crate::node::{Chunks, Manifest, ManifestError};
use crate::volume::Data;

#[derive(Clone)]
pub(in crate::http) enum Source {
    Memory(Bytes),
    /// A large needle, still on disk.
    Stored(Data),
    /// What another source inflates to.
    Inflated {
        packed: Arc<Source>,
        len: u64,
    },
    Chunks(Chunks),
}

impl From<Data> for Source {
    fn from(data: Data) -> Self {
        match data {
            Data::Loaded(data) => Self::Memory(data),
            large @ Data::Streamed(_) => Self::Stored(large),
        }
    }
}

impl Source {
    pub(super) fn len(&self) -> u64 {
        match self {
            Self::Memory(data) => data.len() as u64,
            Self::Stored(data) => data.len(),
            Self::Inflated { len, .. } => *len,
            Self::Chunks(chunks) => chunks.len(),
        }
    }

    pub(super) fn range_limit(&self) -> usize {
        if matches!(self, Self::Inflated { .. }) { limits::INFLATED_RANGES } else { limits::RANGES }
    }

    /// `range` must lie within the length.
    pub(super) fn stream(&self, range: Range<u64>) -> Pieces {
        match self {
            Self::Memory(data) => {
                stream::iter([Ok(data.slice(range.start as usize..range.end as usize))]).boxed()
            }
            Self::Stored(data) => data.stream(range).map_err(io::Error::other).boxed(),
            Self::Inflated { packed, len } => {
                stream::try_unfold((Inflation::new(packed, *len), range), next_inflated).boxed()
            }
            Self::Chunks(chunks) => chunks.stream(range).map_err(io::Error::other).boxed(),
        }
    }

    /// All of it in memory. The caller has checked the length against its limit.
    pub(super) async fn load(&self) -> io::Result<Bytes> {
        match self {
            Self::Memory(data) => Ok(data.clone()),
            _ => self.collect(0..self.len()).await,
        }
    }

    /// Reads a large needle through, since only the whole has a checksum. Other sources are checked already.
    pub(super) async fn verify(&self) -> io::Result<()> {
        if let Self::Stored(_) = self {
            let mut pieces = self.stream(0..self.len());
            while pieces.try_next().await?.is_some() {
                tokio::task::yield_now().await;
            }
        }
        Ok(())
    }

    /// Clients may flag any bytes as compressed.
    pub(super) async fn is_gzip(&self) -> io::Result<bool> {
        Ok(match self {
            Self::Memory(data) => gzip::has_magic(data),
            _ => gzip::has_magic(&self.collect(0..self.len().min(2)).await?),
        })
    }

    /// Inflates it all once, to learn the length and that it is sound, and keeps the result if it is small.
    pub(super) async fn inflated(self, limit: u64) -> Result<Self, Error> {
        let mut inflation = Inflation::new(&self, limit);
        let (mut kept, mut len) = (Vec::new(), 0);
        loop {
            let piece = match inflation.next().await {
                Ok(Some(piece)) => piece,
                Ok(None) => break,
                Err(Error::Inflate(error)) if !matches!(error, InflateError::TooLarge(_)) => {
                    // Rot breaks the inflation before the checksum has had its say, which would get it mended.
                    self.verify().await?;
                    return Err(error.into());
                }
                Err(error) => return Err(error),
            };
            len += piece.len() as u64;
            if len <= limits::INFLATED_IN_MEMORY as u64 {
                kept.extend_from_slice(piece);
            }
        }
        Ok(if len == kept.len() as u64 {
            Self::Memory(kept.into())
        } else {
            Self::Inflated { packed: Arc::new(self), len }
        })
    }

    pub(in crate::http) async fn manifest(mut self, compressed: bool) -> Result<Manifest, Error> {
        if compressed && self.is_gzip().await? {
            self = match self.inflated(Manifest::MAX_LEN).await {
                Err(Error::Inflate(InflateError::TooLarge(_))) => return Err(ManifestError::TooLarge.into()),
                other => other?,
            };
        }
        if self.len() > Manifest::MAX_LEN {
            return Err(ManifestError::TooLarge.into());
        }
        Ok(Manifest::parse(&self.load().await?)?)
    }

    async fn collect(&self, range: Range<u64>) -> io::Result<Bytes> {
        let (mut pieces, mut all) = (self.stream(range), Vec::new());
        while let Some(piece) = pieces.try_next().await? {
            all.extend_from_slice(&piece);
        }
        Ok(all.into())
    }
}

/// One pass through gzip data, in steps short enough for an I/O thread.
struct Inflation {
    /// `None` at the end.
    packed: Option<Pieces>,
    input: Bytes,
    inflater: Inflater,
    steps: u64,
}

impl Inflation {
    const STEPS_PER_TURN: u64 = 4;

    fn new(packed: &Source, limit: u64) -> Self {
        Self {
            packed: Some(packed.stream(0..packed.len())),
            input: Bytes::new(),
            inflater: Inflater::new(limit),
            steps: 0,
        }
    }

    async fn next(&mut self) -> Result<Option<&[u8]>, Error> {
        let Some(packed) = &mut self.packed else { return Ok(None) };
        self.steps += 1;
        if self.steps.is_multiple_of(Self::STEPS_PER_TURN) {
            tokio::task::yield_now().await;
        }
        if self.input.is_empty() {
            let Some(piece) = packed.try_next().await? else {
                self.packed = None;
                return Ok(Some(self.inflater.finish()?));
            };
            self.input = piece;
        }
        Ok(Some(self.inflater.step(&mut self.input)?))
    }
}

/// An inflation, and what is wanted of it counted from where it stands.
type Excerpt = (Inflation, Range<u64>);

async fn next_inflated((mut inflation, mut wanted): Excerpt) -> io::Result<Option<(Bytes, Excerpt)>> {
    while !wanted.is_empty() {
        let piece = inflation.next().await.map_err(io::Error::other)?.ok_or(io::ErrorKind::UnexpectedEof)?;
        let len = piece.len() as u64;
        let part =
            Bytes::copy_from_slice(&piece[wanted.start.min(len) as usize..wanted.end.min(len) as usize]);
        wanted = wanted.start.saturating_sub(len)..wanted.end.saturating_sub(len);
        if !part.is_empty() {
            return Ok(Some((part, (inflation, wanted))));
        }
    }
    Ok(None)
}
