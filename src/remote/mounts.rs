//! The buckets that filers have mounted. Each request of theirs brings the settings along.

use std::{collections::HashMap, sync::Arc};

use object_store::ObjectStore;
use parking_lot::Mutex;
use prost::Message;

use super::{
    Object, RemoteError, Result, azure::Azure, gcs::Gcs, process_environment, s3::S3, transport::Transport,
};
use crate::{
    config::Environment,
    disk,
    proto::remote_pb::{RemoteConf, RemoteStorageLocation},
    security::Sources,
};

/// Callers choose the settings, so the cache needs a bound.
const MAX_CACHED_BUCKETS: usize = 256;

/// The encoded settings, and the bucket's name.
type BucketId = (Vec<u8>, String);

pub(crate) struct Mounts {
    env: Environment,
    trusts_callers: bool,
    transports: Transports,
    /// Kept for the tokens that they hold.
    buckets: Mutex<HashMap<BucketId, Arc<dyn ObjectStore>>>,
}

pub(super) struct Transports {
    /// For servers that a request names.
    pub(super) guarded: Transport,
    /// For servers that we or this machine's operator name. Private links give those private addresses.
    pub(super) trusted: Transport,
}

impl Mounts {
    pub(crate) fn new(trusts_callers: bool) -> Arc<Self> {
        let guarded = Transport::new(if trusts_callers { Sources::Any } else { Sources::Public });
        let transports = Transports { guarded, trusted: Transport::new(Sources::Any) };
        Arc::new(Self { env: process_environment(), trusts_callers, transports, buckets: Mutex::default() })
    }

    /// Makes no request yet.
    pub(crate) async fn object(
        self: &Arc<Self>,
        conf: RemoteConf,
        at: &RemoteStorageLocation,
    ) -> Result<Object> {
        let id = (conf.encode_to_vec(), at.bucket.clone());
        let cached = self.buckets.lock().get(&id).cloned();
        let store = match cached {
            Some(store) => store,
            None => {
                let (mounts, bucket) = (self.clone(), at.bucket.clone());
                let store = disk::background(move || mounts.open(&conf, &bucket)).await?;
                let mut buckets = self.buckets.lock();
                if buckets.len() >= MAX_CACHED_BUCKETS {
                    buckets.clear();
                }
                buckets.entry(id).or_insert(store).clone()
            }
        };
        Object::new(store, &at.bucket, &at.path)
    }

    fn open(&self, conf: &RemoteConf, bucket: &str) -> Result<Arc<dyn ObjectStore>> {
        let Self { env, transports, .. } = self;
        Ok(match (conf.r#type.as_str(), S3::of_mount(conf, env)?) {
            (_, Some(s3)) => {
                Arc::new(s3.builder(bucket, &transports.guarded)?.build().map_err(RemoteError::settings)?)
            }
            ("azure", _) => Arc::new(Azure::of_mount(conf, env)?.open(bucket, transports)?),
            ("gcs", _) => Arc::new(Gcs::of_mount(conf, env, self.trusts_callers)?.open(bucket, transports)?),
            (other, _) => {
                return Err(RemoteError::Settings(format!("unknown remote storage type {other:?}")));
            }
        })
    }
}
