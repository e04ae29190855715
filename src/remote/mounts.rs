//! The buckets that filers have mounted. Each request of theirs brings the settings along.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;
use prost::Message;

use super::{
    Object, RemoteError, Result,
    aws::S3,
    azure::Azure,
    bucket::{self, Bucket},
    gcs::Gcs,
    process_environment,
    transport::Transport,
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
    buckets: Mutex<HashMap<BucketId, Arc<dyn Bucket>>>,
}

pub(super) struct Transports {
    /// For servers that a request names.
    pub(super) guarded: Transport,
    /// For servers that we or this machine's operator name. Private links give those private addresses.
    pub(super) trusted: Transport,
    /// Guarded too.
    s3: Transport,
}

impl Transports {
    /// Requests may name servers with the `allowed` addresses.
    pub(super) fn new(allowed: Sources, env: &Environment) -> Self {
        Self {
            guarded: Transport::new(allowed),
            trusted: Transport::new(Sources::Any),
            s3: Transport::for_s3(allowed, env),
        }
    }
}

impl Mounts {
    pub(crate) fn new(trusts_callers: bool) -> Arc<Self> {
        let env = process_environment();
        let transports = Transports::new(if trusts_callers { Sources::Any } else { Sources::Public }, &env);
        Arc::new(Self { env, trusts_callers, transports, buckets: Mutex::default() })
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

    fn open(&self, conf: &RemoteConf, bucket: &str) -> Result<Arc<dyn Bucket>> {
        let Self { env, transports, .. } = self;
        Ok(match (conf.r#type.as_str(), S3::of_mount(conf, env)?) {
            (_, Some(s3)) => {
                bucket::of_store(s3.builder(bucket, &transports.s3)?.build().map_err(RemoteError::settings)?)
            }
            ("azure", _) => bucket::of_store(Azure::of_mount(conf, env)?.open(bucket, transports)?),
            ("gcs", _) => {
                bucket::of_store(Gcs::of_mount(conf, env, self.trusts_callers)?.open(bucket, transports)?)
            }
            (other, _) => {
                return Err(RemoteError::Settings(format!("unknown remote storage type {other:?}")));
            }
        })
    }
}
