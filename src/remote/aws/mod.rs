//! S3, and the services that speak its protocol.

mod credentials;
mod parts;
mod roles;
mod s3;
#[cfg(test)]
mod tests;

use object_store::aws::{AmazonS3, AwsCredential};
pub(super) use parts::{Upload, part_len};
pub(super) use roles::Session;
pub(super) use s3::S3;

use self::credentials::Credentials;
use super::{
    RemoteError, Result, endpoint,
    transport::{Transport, long_retries},
    variable,
};
use crate::{
    config::{Environment, read_text},
    security::Sources,
};

const DEFAULT_STORAGE_CLASS: &str = "STANDARD_IA";

/// A bucket that volumes are tiered to.
pub(super) struct Tier {
    /// With the retries for a long transfer.
    pub(super) store: AmazonS3,
    bucket_url: String,
    region: String,
    storage_class: String,
    transport: Transport,
}

impl Tier {
    /// Also returns the same bucket with the retries for a waiting client. Blocks, since it may read a file.
    pub(super) fn open<'a>(
        property: impl Fn(&str) -> Option<&'a str>,
        env: &Environment,
    ) -> Result<(AmazonS3, Self)> {
        let keys = Credentials::keys(property("aws_access_key_id"), property("aws_secret_access_key"), None);
        let shared_file = credentials::shared_file(env).filter(|_| keys.is_none());
        let shared_file = shared_file.and_then(|path| read_text(&path).ok()).unwrap_or_default();
        let s3 = S3 {
            endpoint: property("endpoint"),
            region: property("region").or(variable(env, "AWS_REGION")),
            path_style: property("force_path_style") != Some("false"),
            credentials: keys.unwrap_or_else(|| Credentials::of_host(env, &shared_file)),
        };
        // The operator named this endpoint, so it needs no guard.
        let (bucket, transport) =
            (property("bucket").unwrap_or_default(), Transport::for_s3(Sources::Any, env));
        let builder = s3.builder(bucket, &transport)?;
        let for_reads = builder.clone().build().map_err(RemoteError::settings)?;
        let for_transfers =
            builder.with_credentials(for_reads.credentials().clone()).with_retry(long_retries());
        let storage_class = property("storage_class").unwrap_or(DEFAULT_STORAGE_CLASS);
        let tier = Self {
            store: for_transfers.build().map_err(RemoteError::settings)?,
            bucket_url: s3.bucket_url(bucket)?,
            region: s3.region()?.to_owned(),
            storage_class: endpoint::name("storage class", storage_class)?.to_owned(),
            transport,
        };
        Ok((for_reads, tier))
    }
}

/// `object_store` panics on an id or a token that does not fit into a header.
pub(super) fn keys(id: &str, secret: &str, token: Option<&str>) -> Result<AwsCredential> {
    Ok(AwsCredential {
        key_id: endpoint::header_value("access key id", id)?.to_owned(),
        secret_key: secret.to_owned(),
        token: token
            .map(|token| endpoint::header_value("session token", token))
            .transpose()?
            .map(str::to_owned),
    })
}
