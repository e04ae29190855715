//! The stores that volumes are tiered to, as the masters configure them.

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::RwLock;

use super::{
    Object, RemoteError, Result, aws,
    bucket::{self, Bucket},
    given, process_environment,
    rclone::Rclone,
};
use crate::{config::Environment, format::RemoteFile, proto::master_pb::StorageBackend};

/// By name, such as `s3.default`. One that cannot be used keeps the reason.
#[derive(Default)]
pub(crate) struct Backends(RwLock<BTreeMap<String, Result<Arc<Backend>>>>);

pub(crate) struct Backend {
    pub(super) kind: String,
    pub(super) id: String,
    pub(super) driver: Driver,
    /// The same bucket, with the patience for a waiting client and for a long transfer.
    for_reads: Arc<dyn Bucket>,
    for_transfers: Arc<dyn Bucket>,
}

pub(super) enum Driver {
    S3(Arc<aws::Tier>),
    Rclone(Rclone),
}

impl Backends {
    /// Blocks, since it may read a file. A back end that is left out stays: volumes may be in it, and the masters
    /// may not all have the same configuration yet.
    pub(crate) fn learn(&self, configured: &[StorageBackend]) {
        self.learn_in(configured, &process_environment());
    }

    pub(super) fn learn_in(&self, configured: &[StorageBackend], env: &Environment) {
        for settings in configured {
            let name = format!("{}.{}", settings.r#type, settings.id);
            let backend = Backend::new(settings, env).map(Arc::new).map_err(|error| {
                let error =
                    RemoteError::Settings(format!("cannot use the storage back end {name:?}: {error}"));
                tracing::warn!("{error}");
                error
            });
            self.0.write().insert(name, backend);
        }
    }

    /// A type alone stands for its `default`.
    pub(crate) fn get(&self, name: &str) -> Result<Arc<Backend>> {
        let known = self.0.read();
        known.get(name).or_else(|| known.get(&format!("{name}.default"))).cloned().unwrap_or_else(|| {
            Err(RemoteError::UnknownBackend { name: name.to_owned(), known: known.keys().cloned().collect() })
        })
    }

    pub(crate) fn object(&self, file: &RemoteFile) -> Result<Object> {
        let name = file.backend_name();
        Object::new(self.get(&name)?.for_reads.clone(), &name, &file.key)
    }

    /// Whether the store answers, and knows our keys and the bucket. It changes nothing.
    pub(crate) async fn reach(&self, name: &str) -> Result<()> {
        let backend = self.get(name)?;
        let absent = Object::new(backend.for_reads.clone(), name, &uuid::Uuid::new_v4().to_string())?;
        match backend.driver {
            // Only the answer to a GET names the cause. Keys that may not list the bucket are denied an absent object.
            Driver::S3(_) => match absent.read(0..1).await {
                Err(RemoteError::Request { cause, .. })
                    if cause.ends_with("NoSuchKey") || cause.ends_with("AccessDenied") =>
                {
                    Ok(())
                }
                outcome => outcome.map(drop),
            },
            Driver::Rclone(_) => absent.exists().await.map(drop),
        }
    }

    /// Whether the object is there, and as long as `file` says. It changes nothing.
    pub(crate) async fn check(&self, file: &RemoteFile) -> Result<()> {
        let object = self.object(file)?;
        object.require_len(object.len().await?, file.file_size)
    }
}

impl Backend {
    fn new(StorageBackend { r#type, id, properties }: &StorageBackend, env: &Environment) -> Result<Self> {
        let property = |name: &str| given(properties.get(name)?);
        let (for_reads, for_transfers, driver): (Arc<dyn Bucket>, Arc<dyn Bucket>, _) = match r#type.as_str()
        {
            "s3" => {
                let (for_reads, tier) = aws::Tier::open(property, env)?;
                (
                    bucket::of_store(for_reads),
                    bucket::of_store(tier.store.clone()),
                    Driver::S3(Arc::new(tier)),
                )
            }
            "rclone" => {
                let [remote, template] =
                    ["remote_name", "key_template"].map(|name| property(name).unwrap_or(""));
                let rclone = Rclone::new(remote, template, env)?;
                (Arc::new(rclone.clone()), Arc::new(rclone.for_transfers()), Driver::Rclone(rclone))
            }
            other => {
                return Err(RemoteError::Settings(format!(
                    "the type {other:?} is neither \"s3\" nor \"rclone\""
                )));
            }
        };
        Ok(Self { kind: r#type.clone(), id: id.clone(), driver, for_reads, for_transfers })
    }

    pub(super) fn object_to_transfer(&self, key: &str) -> Result<Object> {
        Object::new(self.for_transfers.clone(), &format!("{}.{}", self.kind, self.id), key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_back_end_is_found_by_its_name_or_refused_with_the_reason() {
        let properties = [
            ("aws_access_key_id", "dummy"),
            ("aws_secret_access_key", "dummy"),
            ("endpoint", "http://127.0.0.1:1"),
            ("bucket", "cold"),
        ];
        let settings = |kind: &str| StorageBackend {
            r#type: kind.into(),
            id: "default".into(),
            properties: properties.iter().map(|&(name, value)| (name.into(), value.into())).collect(),
        };
        let backends = Backends::default();
        backends.learn(&[settings("s3"), settings("tape")]);
        backends.learn(&[]);
        assert_eq!(backends.get("s3").unwrap().id, "default");

        let refusal = |name| backends.get(name).err().unwrap().to_string();
        assert!(refusal("tape.default").contains("the type \"tape\" is neither"));
        assert!(refusal("s3.other").ends_with(r#"["s3.default", "tape.default"]"#));
    }
}
