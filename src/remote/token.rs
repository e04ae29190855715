//! Credentials that some service issues for a while, and the small requests that fetch them.

use std::{
    error::Error,
    fmt,
    sync::Arc,
    time::{Duration, Instant},
};

use chrono::DateTime;
use http::request::Builder;
use http_body_util::{BodyExt, Limited};
use object_store::{CredentialProvider, client::HttpService};
use serde::de::DeserializeOwned;
use tokio::sync::Mutex;

use super::transport::Transport;

const MAX_ANSWER_LEN: usize = 64 << 10;
/// A service that has failed is not asked again at once by each request that waited for it.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);

pub(super) type Outcome<T> = Result<T, Box<dyn Error + Send + Sync>>;

pub(super) trait Issuer: Send + Sync + 'static {
    type Credential: Send + Sync;

    /// With its lifetime.
    fn issue(&self) -> impl Future<Output = Outcome<(Self::Credential, Duration)>> + Send;
}

/// Asks its issuer again half-way through a credential's life, and uses the old one for as long as that fails.
pub(super) struct Renewing<I: Issuer> {
    issuer: I,
    held: Mutex<Held<I::Credential>>,
}

struct Held<C> {
    /// With its end.
    credential: Option<(Arc<C>, Instant)>,
    renew_at: Instant,
    failure: String,
}

impl<I: Issuer> Renewing<I> {
    pub(super) fn new(issuer: I) -> Arc<Self> {
        let held = Held { credential: None, renew_at: Instant::now(), failure: String::new() };
        Arc::new(Self { issuer, held: Mutex::new(held) })
    }
}

#[async_trait::async_trait]
impl<I: Issuer> CredentialProvider for Renewing<I> {
    type Credential = I::Credential;

    async fn get_credential(&self) -> object_store::Result<Arc<I::Credential>> {
        let mut held = self.held.lock().await;
        let now = Instant::now();
        if held.renew_at <= now {
            match self.issuer.issue().await {
                Ok((credential, lifetime)) => {
                    held.renew_at = now + lifetime / 2;
                    return Ok(held.credential.insert((Arc::new(credential), now + lifetime)).0.clone());
                }
                Err(error) => {
                    held.failure = format!("no credentials: {}", super::root_cause(&*error));
                    held.renew_at = Instant::now() + PAUSE_AFTER_FAILURE;
                }
            }
        }
        let valid = held.credential.clone().filter(|&(_, end)| now < end).map(|(credential, _)| credential);
        valid.ok_or_else(|| object_store::Error::Generic {
            store: "remote",
            source: held.failure.clone().into(),
        })
    }
}

impl<I: Issuer> fmt::Debug for Renewing<I> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Renewing").finish_non_exhaustive()
    }
}

/// The text of a successful answer.
pub(super) async fn ask(transport: &Transport, request: Builder, body: impl Into<String>) -> Outcome<String> {
    let request = request.body(body.into().into())?;
    let host = request.uri().host().unwrap_or_default().to_owned();
    let (head, body) = transport.call(request).await?.into_parts();
    let body = Limited::new(body, MAX_ANSWER_LEN).collect().await?.to_bytes();
    let text = String::from_utf8_lossy(&body).into_owned();
    if head.status.is_success() {
        Ok(text)
    } else {
        Err(format!("{host} answered {}: {text}", head.status).into())
    }
}

/// The parser's own error would quote the text, which holds secrets.
pub(super) fn parse<T: DeserializeOwned>(json: &str) -> Outcome<T> {
    Ok(serde_json::from_str(json).map_err(|_| "the answer holds no token")?)
}

/// How long it is until an RFC 3339 time.
pub(super) fn time_until(end: &str) -> Outcome<Duration> {
    let end = Duration::from_secs(DateTime::parse_from_rfc3339(end)?.timestamp().try_into()?);
    Ok(end.saturating_sub(std::time::UNIX_EPOCH.elapsed()?))
}

/// Such files are replaced as their tokens expire, so they are read for each use.
pub(super) async fn read_file(path: &str) -> Outcome<String> {
    let path = path.to_owned();
    let read = move || {
        crate::config::read_text(path.as_ref()).map_err(|error| format!("cannot read {path:?}: {error}"))
    };
    Ok(crate::disk::background(read).await?.trim().to_owned())
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU32, Ordering};

    use super::*;

    /// Issues 0 and 1, and then fails.
    struct Counter(AtomicU32);

    impl Issuer for Counter {
        type Credential = u32;

        async fn issue(&self) -> Outcome<(u32, Duration)> {
            match self.0.fetch_add(1, Ordering::Relaxed) {
                number @ 0..2 => Ok((number, Duration::from_secs(3600))),
                _ => Err("away".into()),
            }
        }
    }

    #[tokio::test]
    async fn a_credential_is_kept_until_it_is_due_and_outlasts_a_failed_renewal_until_its_end() {
        let renewing = Renewing::new(Counter(0.into()));
        let get = async |is_due| {
            if is_due {
                renewing.held.lock().await.renew_at = Instant::now();
            }
            renewing.get_credential().await.map(|number| *number).map_err(|error| error.to_string())
        };
        assert_eq!(
            [get(false).await, get(false).await, get(true).await, get(true).await],
            [0, 0, 1, 1].map(Ok)
        );
        renewing.held.lock().await.credential.as_mut().unwrap().1 = Instant::now();
        assert!(get(true).await.unwrap_err().ends_with("no credentials: away"));
    }
}
