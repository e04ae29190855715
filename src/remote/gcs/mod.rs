//! Google Cloud Storage.

mod external;
mod login;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};

use http::{HeaderMap, HeaderValue, header::ACCEPT_ENCODING};
use object_store::{
    ClientOptions,
    gcp::{GoogleCloudStorage, GoogleCloudStorageBuilder},
};
use serde::Deserialize;
use url::Url;

use self::{
    external::{Account, Federation},
    login::{Login, User},
};
use super::{
    RemoteError, Result, endpoint, given, mounts::Transports, token::Renewing, transport::brief_retries,
    variable,
};
use crate::{
    config::{Environment, read_text},
    proto::remote_pb::RemoteConf,
};

const SERVICE: &str = "https://storage.googleapis.com";
/// Where `gcloud` leaves credentials, under the home directory.
const DEFAULT_FILE: &str = ".config/gcloud/application_default_credentials.json";

pub(super) struct Gcs<'a> {
    /// No request can choose it.
    service: Url,
    credentials: Credentials<'a>,
    /// The credentials come from the operator's environment, and not from a request.
    is_own: bool,
    env: &'a Environment,
}

#[cfg_attr(test, derive(Debug))]
enum Credentials<'a> {
    Inline(&'a str),
    File(&'a str),
    /// Those that `gcloud` has left, or else the machine's service account.
    OfHost,
    Anonymous,
}

#[derive(Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
enum Document {
    ServiceAccount {},
    AuthorizedUser(User),
    ExternalAccount(Box<Account>),
}

impl<'a> Gcs<'a> {
    /// Only a caller that is `trusted` may have a file of this machine read.
    pub(super) fn of_mount(conf: &'a RemoteConf, env: &'a Environment, trusted: bool) -> Result<Self> {
        let emulator = variable(env, "STORAGE_EMULATOR_HOST");
        let service = match emulator {
            Some(host) if !host.contains("://") => endpoint::parse(&format!("http://{host}"))?,
            url => endpoint::parse(url.unwrap_or(SERVICE))?,
        };
        let (named, own) = (
            given(&conf.gcs_google_application_credentials),
            variable(env, "GOOGLE_APPLICATION_CREDENTIALS"),
        );
        // `remote.configure` can name the very file that the volume servers are started with.
        let is_own = named.is_none() || (trusted && named == own);
        let credentials = match named.or(own) {
            Some(json) if json.starts_with('{') => Credentials::Inline(json),
            Some(path) if trusted || is_own => Credentials::File(path),
            Some(_) => return Err(RemoteError::Settings("gcs credentials must be inline JSON".into())),
            None if emulator.is_some() => Credentials::Anonymous,
            None => Credentials::OfHost,
        };
        Ok(Self { service, credentials, is_own, env })
    }

    /// Blocks, since it may read a file.
    pub(super) fn open(&self, bucket: &str, transports: &Transports) -> Result<GoogleCloudStorage> {
        // Without this, an object that was stored compressed comes inflated, and ranges are ignored.
        let as_stored = HeaderMap::from_iter([(ACCEPT_ENCODING, HeaderValue::from_static("gzip"))]);
        let builder = GoogleCloudStorageBuilder::new()
            .with_base_url(endpoint::base(&self.service))
            .with_bucket_name(endpoint::name("bucket", bucket)?)
            .with_client_options(ClientOptions::new().with_default_headers(as_stored))
            .with_retry(brief_retries())
            .with_http_connector(transports.trusted.clone());
        let builder = match (&self.credentials, self.default_file()) {
            (Credentials::Inline(json), _) => self.authorize(builder, json, transports)?,
            (Credentials::File(path), _) => self.authorize(builder, &read(path.as_ref())?, transports)?,
            (Credentials::OfHost, Some(path)) => self.authorize(builder, &read(&path)?, transports)?,
            (Credentials::OfHost, None) => builder,
            (Credentials::Anonymous, _) => builder.with_skip_signature(true),
        };
        builder.build().map_err(RemoteError::settings)
    }

    fn default_file(&self) -> Option<PathBuf> {
        Some(Path::new(variable(self.env, "HOME")?).join(DEFAULT_FILE)).filter(|path| path.exists())
    }

    fn authorize(
        &self,
        builder: GoogleCloudStorageBuilder,
        json: &str,
        transports: &Transports,
    ) -> Result<GoogleCloudStorageBuilder> {
        let transport = if self.is_own { &transports.trusted } else { &transports.guarded }.clone();
        Ok(match serde_json::from_str(json) {
            Ok(Document::ServiceAccount {}) => builder.with_service_account_key(json),
            Ok(Document::AuthorizedUser(user)) => {
                builder.with_credentials(Renewing::new(Login(user, transport)))
            }
            Ok(Document::ExternalAccount(account)) if self.is_own => {
                let federation = Federation { account: *account, env: self.env.clone(), transport };
                builder.with_credentials(Renewing::new(federation))
            }
            _ => {
                return Err(RemoteError::Settings(
                    "gcs credentials must be a service_account or an authorized_user, \
                     or an external_account in the server's GOOGLE_APPLICATION_CREDENTIALS"
                        .into(),
                ));
            }
        })
    }
}

fn read(path: &Path) -> Result<String> {
    read_text(path)
        .map_err(|error| RemoteError::Settings(format!("cannot read the gcs credentials: {error}")))
}
