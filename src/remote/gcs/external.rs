//! Workload identity federation: proof of some other identity is exchanged for a token of Google's.
//!
//! Such a document names files, URLs and programs, so only the operator's own environment may bring one.

use std::{
    collections::BTreeMap,
    process::{Command, Stdio},
    time::Duration,
};

use base64::{Engine, prelude::BASE64_STANDARD};
use http::{
    Request,
    header::{AUTHORIZATION, CONTENT_TYPE},
};
use object_store::{aws::AwsAuthorizer, client::HttpRequestBody, gcp::GcpCredential};
use serde::Deserialize;
use serde_json::{Value, json};
use url::form_urlencoded;

use super::login::{bearer, exchange};
use crate::{
    config::Environment,
    remote::{
        aws::{self, Session},
        program::Running,
        token::{self, Issuer, Outcome, ask},
        transport::Transport,
        variable,
    },
};

const TOKEN_SERVICE: &str = "https://sts.googleapis.com/v1/token";
const SCOPE: &str = "https://www.googleapis.com/auth/devstorage.read_only";
/// What it takes to act as a service account.
const IMPERSONATION_SCOPE: &str = "https://www.googleapis.com/auth/cloud-platform";
const AWS_VERIFIER: &str = "https://sts.{region}.amazonaws.com?Action=GetCallerIdentity&Version=2011-06-15";
const PROGRAM_PATIENCE_MS: u64 = 30_000;

#[derive(Deserialize)]
pub(super) struct Account {
    audience: String,
    subject_token_type: String,
    credential_source: Source,
    token_url: Option<String>,
    service_account_impersonation_url: Option<String>,
    client_id: Option<String>,
    client_secret: Option<String>,
    workforce_pool_user_project: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Source {
    file: Option<String>,
    url: Option<String>,
    headers: BTreeMap<String, String>,
    format: Format,
    executable: Option<Executable>,
    /// `aws1` on AWS, where `url` lists the instance's roles.
    environment_id: Option<String>,
    region_url: Option<String>,
    regional_cred_verification_url: Option<String>,
    imdsv2_session_token_url: Option<String>,
}

#[derive(Default, Deserialize)]
struct Format {
    /// If the proof comes inside a JSON object.
    subject_token_field_name: Option<String>,
}

#[derive(Deserialize)]
struct Executable {
    command: String,
    timeout_millis: Option<u64>,
}

pub(super) struct Federation {
    pub(super) account: Account,
    pub(super) env: Environment,
    pub(super) transport: Transport,
}

impl Issuer for Federation {
    type Credential = GcpCredential;

    async fn issue(&self) -> Outcome<(GcpCredential, Duration)> {
        let (account, proof) = (&self.account, self.proof().await?);
        let impersonation = account.service_account_impersonation_url.as_ref();
        let project = account.workforce_pool_user_project.as_ref().filter(|_| account.client_id.is_none());
        let options = project.map(|project| json!({ "userProject": project }).to_string());
        let mut form = vec![
            ("grant_type", "urn:ietf:params:oauth:grant-type:token-exchange"),
            ("requested_token_type", "urn:ietf:params:oauth:token-type:access_token"),
            ("audience", &account.audience),
            ("scope", if impersonation.is_some() { IMPERSONATION_SCOPE } else { SCOPE }),
            ("subject_token_type", &account.subject_token_type),
            ("subject_token", &proof),
        ];
        form.extend(options.as_deref().map(|options| ("options", options)));
        let mut request = Request::post(account.token_url.as_deref().unwrap_or(TOKEN_SERVICE));
        if let (Some(id), Some(secret)) = (&account.client_id, &account.client_secret) {
            let login = BASE64_STANDARD.encode(format!("{id}:{secret}"));
            request = request.header(AUTHORIZATION, format!("Basic {login}"));
        }
        let federated = exchange(&self.transport, request, &form).await?;
        match impersonation {
            Some(url) => self.impersonate(url, &federated.0).await,
            None => Ok(federated),
        }
    }
}

impl Federation {
    async fn impersonate(&self, url: &str, federated: &GcpCredential) -> Outcome<(GcpCredential, Duration)> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Grant {
            access_token: String,
            expire_time: String,
        }

        let request = Request::post(url).header(CONTENT_TYPE, "application/json");
        let request = request.header(AUTHORIZATION, format!("Bearer {}", federated.bearer));
        let answer = ask(&self.transport, request, json!({ "scope": [SCOPE] }).to_string()).await?;
        let grant: Grant = token::parse(&answer)?;
        Ok((bearer(&grant.access_token)?, token::time_until(&grant.expire_time)?))
    }

    async fn proof(&self) -> Outcome<String> {
        let source = &self.account.credential_source;
        let text = match source {
            Source { environment_id: Some(id), .. } if id == "aws1" => return self.proof_of_aws_role().await,
            Source { environment_id: Some(id), .. } => {
                return Err(format!("unknown environment {id:?}").into());
            }
            Source { file: Some(path), .. } => token::read_file(path).await?,
            Source { url: Some(url), headers, .. } => {
                let request =
                    headers.iter().fold(Request::get(url), |get, (name, value)| get.header(name, value));
                ask(&self.transport, request, "").await?
            }
            Source { executable: Some(executable), .. } => return self.proof_from(executable).await,
            _ => return Err("the credential_source names no file, URL or program".into()),
        };
        match &source.format.subject_token_field_name {
            Some(field) => field_of(&text, &[field]),
            None => Ok(text),
        }
    }

    /// The command is split at spaces, as by Google's libraries, and no shell sees it.
    async fn proof_from(&self, executable: &Executable) -> Outcome<String> {
        if variable(&self.env, "GOOGLE_EXTERNAL_ACCOUNT_ALLOW_EXECUTABLES") != Some("1") {
            return Err(
                "a credential_source that is a program needs GOOGLE_EXTERNAL_ACCOUNT_ALLOW_EXECUTABLES=1"
                    .into(),
            );
        }
        let mut words = executable.command.split_whitespace();
        let mut command = Command::new(words.next().unwrap_or_default());
        command.args(words).stdin(Stdio::null()).envs([
            ("GOOGLE_EXTERNAL_ACCOUNT_AUDIENCE", &*self.account.audience),
            ("GOOGLE_EXTERNAL_ACCOUNT_TOKEN_TYPE", &self.account.subject_token_type),
            ("GOOGLE_EXTERNAL_ACCOUNT_INTERACTIVE", "0"),
        ]);
        let patience = Duration::from_millis(executable.timeout_millis.unwrap_or(PROGRAM_PATIENCE_MS));
        let output = Running::start(command, patience).await?.output().await?;
        field_of(&String::from_utf8_lossy(&output), &["id_token", "saml_response"])
    }

    /// A signed request to AWS for the caller's identity, which Google then makes.
    async fn proof_of_aws_role(&self) -> Outcome<String> {
        let Self { account: Account { credential_source: source, audience, .. }, env, transport } = self;
        let var = |name| variable(env, name);
        let region = var("AWS_REGION").or(var("AWS_DEFAULT_REGION"));
        let keys = var("AWS_ACCESS_KEY_ID").zip(var("AWS_SECRET_ACCESS_KEY"));
        let session = match &source.imdsv2_session_token_url {
            Some(url) if region.is_none() || keys.is_none() => Session::open(transport, url).await?,
            _ => Session::default(),
        };
        let region = match (region, &source.region_url) {
            (Some(region), _) => region.to_owned(),
            (None, url) => {
                let zone = ask(transport, session.get(url.as_ref().ok_or("no region_url")?), "").await?;
                zone.trim_end_matches(|c: char| !c.is_ascii_digit()).to_owned()
            }
        };
        let keys = match (keys, &source.url) {
            (Some((id, secret)), _) => aws::keys(id, secret, var("AWS_SESSION_TOKEN"))?,
            (None, url) => session.role_keys(transport, url.as_ref().ok_or("no url for the role")?).await?.0,
        };

        let region = crate::remote::endpoint::name("region", &region)?;
        let url = source
            .regional_cred_verification_url
            .as_deref()
            .unwrap_or(AWS_VERIFIER)
            .replace("{region}", region);
        let parsed = url::Url::parse(&url)?;
        let request = Request::post(parsed.as_str()).header("x-goog-cloud-target-resource", audience);
        let mut request = request.body(HttpRequestBody::empty())?;
        AwsAuthorizer::new(&keys, "sts", region).try_authorize(&mut request, None)?;
        let mut headers = vec![json!({ "key": "host", "value": parsed.authority() })];
        for (name, value) in request.headers() {
            let key = if name == AUTHORIZATION { "Authorization" } else { name.as_str() };
            headers.push(json!({ "key": key, "value": value.to_str()? }));
        }
        let proof = json!({ "url": url, "method": "POST", "headers": headers }).to_string();
        Ok(form_urlencoded::byte_serialize(proof.as_bytes()).collect())
    }
}

/// The first of the `fields` that a JSON object has.
fn field_of(json: &str, fields: &[&str]) -> Outcome<String> {
    let object: Value = token::parse(json)?;
    let found = fields.iter().find_map(|field| object[field].as_str());
    Ok(found.ok_or_else(|| format!("the credential_source gave no {}", fields.join(" or ")))?.to_owned())
}
