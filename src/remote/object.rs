//! Reading and deleting one object.

use std::{
    fmt,
    ops::Range,
    sync::{Arc, OnceLock},
};

use bytes::Bytes;
use futures_util::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use object_store::path::Path;

use super::{
    RemoteError, Result, Transfer,
    bucket::{Bucket, Failure},
    root_cause,
};

/// The limit of all three providers, even if each character takes four bytes.
const MAX_KEY_LEN: usize = 4096;
/// A filer's usual chunk comes in one request.
const FETCHED_PART_LEN: u64 = 4 << 20;

/// For one operation: all reads through it and its clones are of the same version of the object.
#[derive(Clone)]
pub(crate) struct Object {
    store: Arc<dyn Bucket>,
    /// The bucket or the back end, for messages.
    place: Arc<str>,
    pub(super) key: Path,
    e_tag: Arc<OnceLock<Option<String>>>,
}

type Body = BoxStream<'static, std::result::Result<Bytes, Failure>>;

impl Object {
    pub(super) fn new(store: Arc<dyn Bucket>, place: &str, key: &str) -> Result<Self> {
        let bare = key.strip_prefix('/').unwrap_or(key);
        // Parsing would trim another slash, and so name another object.
        let is_exact = |path: &Path| path.as_ref() == bare && (1..=MAX_KEY_LEN).contains(&bare.len());
        let Some(key) = Path::parse(bare).ok().filter(is_exact) else {
            return Err(RemoteError::Settings(format!("invalid object key {key:?}")));
        };
        Ok(Self { store, place: place.into(), key, e_tag: Arc::default() })
    }

    pub(crate) async fn len(&self) -> Result<u64> {
        self.store.len(&self.key).await.map_err(|error| self.failed(&error))
    }

    pub(super) async fn exists(&self) -> Result<bool> {
        match self.store.len(&self.key).await {
            Err(Failure::NotFound(_)) => Ok(false),
            outcome => outcome.map(|_| true).map_err(|error| self.failed(&error)),
        }
    }

    /// All of `range`, in one buffer.
    pub(crate) async fn read(&self, range: Range<u64>) -> Result<Bytes> {
        let mut pieces: Vec<_> = self.stream(range).try_collect().await?;
        Ok(if pieces.len() == 1 { pieces.swap_remove(0) } else { pieces.concat().into() })
    }

    /// All of `range`, in the pieces that it arrived in.
    pub(crate) async fn fetch(&self, range: Range<u64>, transfer: &Transfer) -> Result<Vec<Bytes>> {
        let parts = stream::iter(split(range, FETCHED_PART_LEN))
            .map(|part| self.stream(part).try_collect::<Vec<_>>());
        parts.buffered(transfer.lanes()).try_concat().await
    }

    /// All of `range`, as fast as it is consumed. It takes one request, unless the connection breaks.
    pub(crate) fn stream(&self, range: Range<u64>) -> BoxStream<'static, Result<Bytes>> {
        stream::try_unfold(Reader { object: self.clone(), rest: range, body: None }, Reader::next).boxed()
    }

    /// Succeeds if the object is gone already, as it is for all but the first of the replicas that shared it.
    pub(crate) async fn delete(&self) -> Result<()> {
        match self.store.delete(&self.key).await {
            Ok(()) | Err(Failure::NotFound(_)) => Ok(()),
            Err(error) => Err(self.failed(&error)),
        }
    }

    async fn open(&self, range: Range<u64>) -> Result<Body> {
        let answer = self.store.open(&self.key, range.clone()).await.map_err(|error| self.failed(&error))?;
        answer.object_len.map_or(Ok(()), |len| self.require_len(len, range.end))?;
        if *self.e_tag.get_or_init(|| answer.e_tag.clone()) != answer.e_tag {
            return Err(self.failure("it was replaced while it was being read"));
        }
        Ok(answer.body)
    }

    pub(super) fn require_len(&self, len: u64, needed: u64) -> Result<()> {
        if len < needed { Err(RemoteError::Short { object: self.to_string(), len, needed }) } else { Ok(()) }
    }

    pub(super) fn failed(&self, error: &(dyn std::error::Error + 'static)) -> RemoteError {
        self.failure(root_cause(error))
    }

    pub(super) fn failure(&self, cause: impl Into<String>) -> RemoteError {
        RemoteError::Request { object: self.to_string(), cause: cause.into() }
    }
}

impl fmt::Display for Object {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "object {:?} in {}", self.key.as_ref(), self.place)
    }
}

struct Reader {
    object: Object,
    rest: Range<u64>,
    body: Option<Body>,
}

impl Reader {
    async fn next(mut self) -> Result<Option<(Bytes, Self)>> {
        if self.rest.is_empty() {
            return Ok(None);
        }
        // Stores hang up on a slow consumer. An answer that had brought something is resumed, however late.
        let piece = match &mut self.body {
            Some(body) => body.next().await.and_then(|piece| piece.ok()),
            None => None,
        };
        let piece = match piece {
            Some(piece) => piece,
            None => {
                let body = self.body.insert(self.object.open(self.rest.clone()).await?);
                let first = body.next().await.ok_or_else(|| self.object.failure("the answer is empty"))?;
                first.map_err(|error| self.object.failed(&error))?
            }
        };
        self.rest.start += piece.len() as u64;
        if self.rest.start > self.rest.end {
            return Err(self.object.failure("the answer is longer than the range"));
        }
        Ok(Some((piece, self)))
    }
}

pub(super) fn split(range: Range<u64>, part_len: u64) -> impl Iterator<Item = Range<u64>> + Send {
    let end = range.end;
    range.step_by(part_len as usize).map(move |start| start..end.min(start + part_len))
}

#[cfg(test)]
mod tests {
    use object_store::{ObjectStoreExt, memory::InMemory};

    use super::{super::bucket, *};

    #[tokio::test]
    async fn reads_are_whole_and_of_one_version() {
        let store = Arc::new(InMemory::new());
        store.put(&"a/b".into(), "0123456789".into()).await.unwrap();
        let object = Object::new(bucket::of_store(store.clone()), "bucket", "/a/b").unwrap();
        assert_eq!(object.read(2..5).await.unwrap(), "234");
        let short = object.read(8..11).await.unwrap_err().to_string();
        assert_eq!(short, "object \"a/b\" in bucket is too short: it has 10 bytes, and 11 are needed");

        store.put(&"a/b".into(), "9876543210".into()).await.unwrap();
        assert!(object.read(5..7).await.unwrap_err().to_string().contains("replaced"));
    }

    #[test]
    fn a_key_is_never_taken_for_another() {
        for key in ["", "/", "//a", "/a/", "/a//b", "/../other-bucket/a", "/a\n"] {
            assert!(Object::new(bucket::of_store(InMemory::new()), "bucket", key).is_err(), "{key:?}");
        }
    }
}
