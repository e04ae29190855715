//! Google Cloud Storage.

use std::{
    error::Error,
    fmt,
    sync::Arc,
    time::{Duration, Instant},
};

use http::{
    HeaderMap, HeaderValue,
    header::{ACCEPT_ENCODING, CONTENT_TYPE},
};
use http_body_util::{BodyExt, Limited};
use object_store::{
    ClientOptions, CredentialProvider,
    client::HttpService,
    gcp::{GcpCredential, GoogleCloudStorage, GoogleCloudStorageBuilder},
};
use parking_lot::Mutex;
use serde::Deserialize;
use url::{Url, form_urlencoded};

use super::{
    RemoteError, Result, endpoint, given,
    mounts::Transports,
    transport::{Transport, brief_retries},
    variable,
};
use crate::{
    config::{Environment, read_text},
    proto::remote_pb::RemoteConf,
};

const SERVICE: &str = "https://storage.googleapis.com";
const TOKEN_SERVICE: &str = "https://oauth2.googleapis.com/token";
const MAX_TOKEN_ANSWER_LEN: usize = 64 << 10;

pub(super) struct Gcs<'a> {
    /// No request can choose it.
    service: Url,
    credentials: Credentials<'a>,
}

#[cfg_attr(test, derive(Debug))]
enum Credentials<'a> {
    Inline(&'a str),
    File(&'a str),
    /// The login of `gcloud`, or else the machine's service account.
    OfHost,
    Anonymous,
}

#[derive(Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
enum Document {
    ServiceAccount {},
    AuthorizedUser {
        client_id: String,
        client_secret: String,
        refresh_token: String,
        token_uri: Option<String>,
    },
}

impl<'a> Gcs<'a> {
    /// Only a caller that is `trusted` may have a file of this machine read.
    pub(super) fn of_mount(conf: &'a RemoteConf, env: &'a Environment, trusted: bool) -> Result<Self> {
        let emulator = variable(env, "STORAGE_EMULATOR_HOST");
        let service = match emulator {
            Some(host) if !host.contains("://") => endpoint::parse(&format!("http://{host}"))?,
            url => endpoint::parse(url.unwrap_or(SERVICE))?,
        };
        let named = given(&conf.gcs_google_application_credentials);
        let credentials = match named.or(variable(env, "GOOGLE_APPLICATION_CREDENTIALS")) {
            Some(json) if json.starts_with('{') => Credentials::Inline(json),
            Some(path) if trusted || named.is_none() => Credentials::File(path),
            Some(_) => return Err(RemoteError::Settings("gcs credentials must be inline JSON".into())),
            None if emulator.is_some() => Credentials::Anonymous,
            None => Credentials::OfHost,
        };
        Ok(Self { service, credentials })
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
        let builder = match self.credentials {
            Credentials::Inline(json) => authorize(builder, json, &transports.guarded)?,
            Credentials::File(path) => {
                let unread =
                    |error| RemoteError::Settings(format!("cannot read the gcs credentials: {error}"));
                authorize(builder, &read_text(path.as_ref()).map_err(unread)?, &transports.trusted)?
            }
            Credentials::OfHost => builder,
            Credentials::Anonymous => builder.with_skip_signature(true),
        };
        builder.build().map_err(RemoteError::settings)
    }
}

/// The other types of credentials name a file, a URL or a program to get a token from.
fn authorize(
    builder: GoogleCloudStorageBuilder,
    json: &str,
    transport: &Transport,
) -> Result<GoogleCloudStorageBuilder> {
    let unfit =
        |_| RemoteError::Settings("gcs credentials must be a service_account or an authorized_user".into());
    Ok(match serde_json::from_str(json).map_err(unfit)? {
        Document::ServiceAccount {} => builder.with_service_account_key(json),
        Document::AuthorizedUser { client_id, client_secret, refresh_token, token_uri } => {
            let form = form_urlencoded::Serializer::new(String::new())
                .append_pair("grant_type", "refresh_token")
                .append_pair("client_id", &client_id)
                .append_pair("client_secret", &client_secret)
                .append_pair("refresh_token", &refresh_token)
                .finish();
            let service = endpoint::parse(token_uri.as_deref().and_then(given).unwrap_or(TOKEN_SERVICE))?;
            let login = Login { service, form, transport: transport.clone(), token: Mutex::default() };
            builder.with_credentials(Arc::new(login))
        }
    })
}

/// A user's refresh token, which `object_store` takes only from a file.
struct Login {
    service: Url,
    form: String,
    transport: Transport,
    /// With the time to renew it.
    token: Mutex<Option<(Arc<GcpCredential>, Instant)>>,
}

impl Login {
    async fn renew(
        &self,
    ) -> std::result::Result<(Arc<GcpCredential>, Instant), Box<dyn Error + Send + Sync>> {
        #[derive(Deserialize)]
        struct Grant {
            access_token: String,
            expires_in: u32,
        }

        let request = http::Request::post(self.service.as_str())
            .header(CONTENT_TYPE, "application/x-www-form-urlencoded")
            .body(self.form.clone().into())?;
        let (head, body) = self.transport.call(request).await?.into_parts();
        let body = Limited::new(body, MAX_TOKEN_ANSWER_LEN).collect().await?.to_bytes();
        if !head.status.is_success() {
            return Err(format!("no gcs token: {}: {}", head.status, String::from_utf8_lossy(&body)).into());
        }
        let grant: Grant =
            serde_json::from_slice(&body).map_err(|_| "the gcs token service sent no token")?;
        let bearer = endpoint::header_value("gcs token", &grant.access_token)?.to_owned();
        Ok((
            Arc::new(GcpCredential { bearer }),
            Instant::now() + Duration::from_secs(grant.expires_in.into()) / 2,
        ))
    }
}

#[async_trait::async_trait]
impl CredentialProvider for Login {
    type Credential = GcpCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<GcpCredential>> {
        if let Some((token, _)) = self.token.lock().clone().filter(|&(_, due)| Instant::now() < due) {
            return Ok(token);
        }
        let renewed =
            self.renew().await.map_err(|source| object_store::Error::Generic { store: "GCS", source })?;
        Ok(self.token.lock().insert(renewed).0.clone())
    }
}

impl fmt::Debug for Login {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Login").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::{super::environment, *};

    #[test]
    fn a_request_names_no_file_and_no_service() {
        let choice = |named: &str, variables: &[(&str, &str)], trusted| {
            let conf =
                RemoteConf { gcs_google_application_credentials: named.into(), ..RemoteConf::default() };
            match Gcs::of_mount(&conf, &environment(variables), trusted) {
                Ok(gcs) => format!("{} {:?}", gcs.service, gcs.credentials),
                Err(error) => error.to_string(),
            }
        };
        let key_file = [("GOOGLE_APPLICATION_CREDENTIALS", "/key")];
        assert_eq!(choice("{}", &key_file, false), r#"https://storage.googleapis.com/ Inline("{}")"#);
        assert_eq!(choice("/own", &key_file, false), "gcs credentials must be inline JSON");
        assert_eq!(choice("/own", &key_file, true), r#"https://storage.googleapis.com/ File("/own")"#);
        assert_eq!(choice("", &key_file, false), r#"https://storage.googleapis.com/ File("/key")"#);
        assert_eq!(choice("", &[], false), "https://storage.googleapis.com/ OfHost");
        assert_eq!(
            choice("", &[("STORAGE_EMULATOR_HOST", "gcs.test:1")], false),
            "http://gcs.test:1/ Anonymous"
        );
    }

    #[test]
    fn credentials_that_fetch_their_token_from_elsewhere_do_not_parse() {
        assert!(
            serde_json::from_str::<Document>(r#"{"type": "service_account", "private_key": ""}"#).is_ok()
        );
        assert!(serde_json::from_str::<Document>(r#"{"type": "external_account"}"#).is_err());
    }
}
