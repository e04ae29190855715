//! The stores that volumes are tiered to, as the masters configure them.

use std::{collections::BTreeMap, sync::Arc};

use object_store::aws::AmazonS3;
use parking_lot::RwLock;

use super::{
    Object, RemoteError, Result,
    aws_credentials::{self, Credentials},
    endpoint, given, process_environment,
    s3::S3,
    transport::{Transport, long_retries},
    variable,
};
use crate::{
    config::{Environment, read_text},
    format::RemoteFile,
    proto::master_pb::StorageBackend,
    security::Sources,
};

const DEFAULT_STORAGE_CLASS: &str = "STANDARD_IA";

/// By name, such as `s3.default`. One that cannot be used keeps the reason.
#[derive(Default)]
pub(crate) struct Backends(RwLock<BTreeMap<String, Result<Arc<Backend>>>>);

pub(crate) struct Backend {
    pub(super) kind: String,
    pub(super) id: String,
    pub(super) storage_class: String,
    /// The same bucket, with retries for a waiting client and for a long transfer.
    for_reads: Arc<AmazonS3>,
    pub(super) for_transfers: Arc<AmazonS3>,
}

impl Backends {
    /// Blocks, since it may read a file. A back end that is left out stays: volumes may be in it, and the masters
    /// may not all have the same configuration yet.
    pub(crate) fn learn(&self, configured: &[StorageBackend]) {
        let env = process_environment();
        for settings in configured {
            let name = format!("{}.{}", settings.r#type, settings.id);
            let backend = Backend::new(settings, &env).map(Arc::new).map_err(|error| {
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
}

impl Backend {
    fn new(StorageBackend { r#type, id, properties }: &StorageBackend, env: &Environment) -> Result<Self> {
        if r#type != "s3" {
            return Err(RemoteError::Settings(format!("the type {type:?} is not supported, only \"s3\"")));
        }
        let property = |name: &str| given(properties.get(name)?);
        let keys = Credentials::keys(property("aws_access_key_id"), property("aws_secret_access_key"), None);
        let shared_file = aws_credentials::shared_file(env).filter(|_| keys.is_none());
        let shared_file = shared_file.and_then(|path| read_text(&path).ok()).unwrap_or_default();
        let s3 = S3 {
            endpoint: property("endpoint"),
            region: property("region").or(variable(env, "AWS_REGION")),
            path_style: property("force_path_style") != Some("false"),
            credentials: keys.unwrap_or_else(|| Credentials::of_host(env, &shared_file)),
        };
        // The operator named this endpoint, so it needs no guard.
        let builder = s3.builder(property("bucket").unwrap_or_default(), &Transport::new(Sources::Any))?;
        let for_reads = builder.clone().build().map_err(RemoteError::settings)?;
        let for_transfers =
            builder.with_credentials(for_reads.credentials().clone()).with_retry(long_retries());
        let storage_class = property("storage_class").unwrap_or(DEFAULT_STORAGE_CLASS);
        Ok(Self {
            kind: r#type.clone(),
            id: id.clone(),
            storage_class: endpoint::name("storage class", storage_class)?.to_owned(),
            for_reads: Arc::new(for_reads),
            for_transfers: Arc::new(for_transfers.build().map_err(RemoteError::settings)?),
        })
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
        backends.learn(&[settings("s3"), settings("rclone")]);
        backends.learn(&[]);
        assert_eq!(backends.get("s3").unwrap().storage_class, "STANDARD_IA");

        let refusal = |name| backends.get(name).err().unwrap().to_string();
        assert!(refusal("rclone.default").contains("the type \"rclone\" is not supported"));
        assert!(refusal("s3.other").ends_with(r#"["rclone.default", "s3.default"]"#));
    }
}
