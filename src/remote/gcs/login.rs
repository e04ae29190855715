//! Tokens from an OAuth service.

use std::time::Duration;

use http::{Request, header::CONTENT_TYPE, request::Builder};
use object_store::gcp::GcpCredential;
use serde::Deserialize;
use url::form_urlencoded;

use crate::remote::{
    endpoint, given,
    token::{self, Issuer, Outcome, ask},
    transport::Transport,
};

const TOKEN_SERVICE: &str = "https://oauth2.googleapis.com/token";

#[derive(Deserialize)]
pub(super) struct User {
    client_id: String,
    client_secret: String,
    refresh_token: String,
    token_uri: Option<String>,
}

/// A user's refresh token, which `object_store` takes only from a file.
pub(super) struct Login(pub(super) User, pub(super) Transport);

impl Issuer for Login {
    type Credential = GcpCredential;

    async fn issue(&self) -> Outcome<(GcpCredential, Duration)> {
        let Self(user, transport) = self;
        let service = endpoint::parse(user.token_uri.as_deref().and_then(given).unwrap_or(TOKEN_SERVICE))?;
        let form = [
            ("grant_type", "refresh_token"),
            ("client_id", &user.client_id),
            ("client_secret", &user.client_secret),
            ("refresh_token", &user.refresh_token),
        ];
        exchange(transport, Request::post(service.as_str()), &form).await
    }
}

/// Posts a `form`, and takes the token from the answer.
pub(super) async fn exchange(
    transport: &Transport,
    request: Builder,
    form: &[(&str, &str)],
) -> Outcome<(GcpCredential, Duration)> {
    #[derive(Deserialize)]
    struct Grant {
        access_token: String,
        expires_in: Option<u32>,
    }

    let form = form_urlencoded::Serializer::new(String::new()).extend_pairs(form).finish();
    let request = request.header(CONTENT_TYPE, "application/x-www-form-urlencoded");
    let grant: Grant = token::parse(&ask(transport, request, form).await?)?;
    Ok((bearer(&grant.access_token)?, Duration::from_secs(grant.expires_in.unwrap_or(600).into())))
}

pub(super) fn bearer(token: &str) -> Outcome<GcpCredential> {
    Ok(GcpCredential { bearer: endpoint::header_value("gcs token", token)?.to_owned() })
}
