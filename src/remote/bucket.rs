//! What reading and deleting an object asks of a store.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream::BoxStream};
use object_store::{GetOptions, ObjectStore, ObjectStoreExt, path::Path};

use super::root_cause;

#[async_trait::async_trait]
pub(super) trait Bucket: Send + Sync {
    async fn len(&self, key: &Path) -> Result<u64, Failure>;
    async fn open(&self, key: &Path, range: Range<u64>) -> Result<Answer, Failure>;
    async fn delete(&self, key: &Path) -> Result<(), Failure>;
}

pub(super) struct Answer {
    pub(super) object_len: Option<u64>,
    pub(super) e_tag: Option<String>,
    /// It may end before the range does.
    pub(super) body: BoxStream<'static, Result<Bytes, Failure>>,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    #[error("{0}")]
    NotFound(String),
    #[error("{0}")]
    Other(String),
}

impl From<object_store::Error> for Failure {
    fn from(error: object_store::Error) -> Self {
        match error {
            object_store::Error::NotFound { .. } => Self::NotFound(root_cause(&error)),
            _ => Self::Other(root_cause(&error)),
        }
    }
}

pub(super) fn of_store(store: impl ObjectStore) -> Arc<dyn Bucket> {
    Arc::new(Store(store))
}

struct Store<S>(S);

#[async_trait::async_trait]
impl<S: ObjectStore> Bucket for Store<S> {
    async fn len(&self, key: &Path) -> Result<u64, Failure> {
        Ok(self.0.head(key).await?.size)
    }

    async fn open(&self, key: &Path, range: Range<u64>) -> Result<Answer, Failure> {
        let answer =
            self.0.get_opts(key, GetOptions { range: Some(range.into()), ..GetOptions::default() }).await?;
        let (object_len, e_tag) = (Some(answer.meta.size), answer.meta.e_tag.clone());
        Ok(Answer { object_len, e_tag, body: answer.into_stream().err_into().boxed() })
    }

    async fn delete(&self, key: &Path) -> Result<(), Failure> {
        Ok(self.0.delete(key).await?)
    }
}
