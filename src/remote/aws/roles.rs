//! The keys of the role that a container or an EC2 instance runs under.

use std::time::Duration;

use http::{Request, header::AUTHORIZATION, request::Builder};
use object_store::aws::AwsCredential;
use serde::Deserialize;
use tokio::time::timeout;

use crate::{
    config::Environment,
    remote::{
        given,
        token::{self, Issuer, Outcome, ask},
        transport::Transport,
        variable,
    },
};

const CONTAINER_SERVICE: &str = "http://169.254.170.2";
const INSTANCE_SERVICE: &str = "http://169.254.169.254";
const INSTANCE_SERVICE_V6: &str = "http://[fd00:ec2::254]";
/// By default the answer with a session token goes one hop, and so never reaches a container on the instance.
const SESSION_PATIENCE: Duration = Duration::from_secs(1);
/// For keys that name no end.
const USUAL_LIFETIME: Duration = Duration::from_secs(3600);

#[derive(Clone, PartialEq, Eq)]
#[cfg_attr(test, derive(Debug))]
pub(in crate::remote) enum Role {
    Container {
        url: String,
        token: Option<String>,
        token_file: Option<String>,
    },
    Instance {
        service: String,
        needs_session: bool,
    },
    /// The operator has forbidden asking the instance.
    None,
}

pub(in crate::remote) struct RoleKeys(pub(in crate::remote) Role, pub(in crate::remote) Transport);

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Grant {
    access_key_id: String,
    secret_access_key: String,
    token: Option<String>,
    expiration: Option<String>,
}

impl Role {
    pub(in crate::remote) fn of_host(env: &Environment) -> Self {
        let var = |name| variable(env, name).map(str::to_owned);
        let is = |name, value: &str| var(name).is_some_and(|set| set.eq_ignore_ascii_case(value));
        let relative =
            var("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI").map(|path| format!("{CONTAINER_SERVICE}{path}"));
        if let Some(url) = var("AWS_CONTAINER_CREDENTIALS_FULL_URI").or(relative) {
            let token_file = var("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE");
            return Self::Container { url, token: var("AWS_CONTAINER_AUTHORIZATION_TOKEN"), token_file };
        } else if is("AWS_EC2_METADATA_DISABLED", "true") {
            return Self::None;
        }
        let is_v6 = is("AWS_EC2_METADATA_SERVICE_ENDPOINT_MODE", "ipv6");
        let usual = if is_v6 { INSTANCE_SERVICE_V6 } else { INSTANCE_SERVICE };
        let service = variable(env, "AWS_EC2_METADATA_SERVICE_ENDPOINT").unwrap_or(usual);
        Self::Instance {
            service: service.trim_end_matches('/').to_owned(),
            needs_session: is("AWS_EC2_METADATA_V1_DISABLED", "true"),
        }
    }
}

impl Issuer for RoleKeys {
    type Credential = AwsCredential;

    async fn issue(&self) -> Outcome<(AwsCredential, Duration)> {
        let Self(role, transport) = self;
        match role {
            Role::Container { url, token, token_file } => {
                let token = match token_file {
                    Some(path) => Some(token::read_file(path).await?),
                    None => token.clone(),
                };
                let request =
                    token.iter().fold(Request::get(url), |get, token| get.header(AUTHORIZATION, token));
                keys_in(&ask(transport, request, "").await?)
            }
            Role::Instance { service, needs_session } => {
                let session = match Session::open(transport, &format!("{service}/latest/api/token")).await {
                    Err(_) if !needs_session => Session::default(),
                    session => session?,
                };
                session
                    .role_keys(transport, &format!("{service}/latest/meta-data/iam/security-credentials"))
                    .await
            }
            Role::None => Err("there are no keys, and AWS_EC2_METADATA_DISABLED is set".into()),
        }
    }
}

/// With the instance metadata service. Its first version has no token.
#[derive(Default)]
pub(in crate::remote) struct Session(Option<String>);

impl Session {
    pub(in crate::remote) async fn open(transport: &Transport, url: &str) -> Outcome<Self> {
        let request = Request::put(url)
            .header("x-aws-ec2-metadata-token-ttl-seconds", "300")
            .header("content-length", 0);
        let token = timeout(SESSION_PATIENCE, ask(transport, request, "")).await;
        Ok(Self(Some(token.map_err(|_| "the instance metadata service sent no token")??)))
    }

    pub(in crate::remote) fn get(&self, url: &str) -> Builder {
        self.0.iter().fold(Request::get(url), |get, token| get.header("x-aws-ec2-metadata-token", token))
    }

    /// Those of the first role that `roles_url` lists.
    pub(in crate::remote) async fn role_keys(
        &self,
        transport: &Transport,
        roles_url: &str,
    ) -> Outcome<(AwsCredential, Duration)> {
        let roles_url = format!("{}/", roles_url.trim_end_matches('/'));
        let roles = ask(transport, self.get(&roles_url), "").await?;
        let role = roles.lines().next().ok_or("the instance has no role")?;
        keys_in(&ask(transport, self.get(&format!("{roles_url}{role}")), "").await?)
    }
}

fn keys_in(answer: &str) -> Outcome<(AwsCredential, Duration)> {
    let grant: Grant = token::parse(answer)?;
    let keys =
        super::keys(&grant.access_key_id, &grant.secret_access_key, grant.token.as_deref().and_then(given))?;
    Ok((keys, grant.expiration.as_deref().map_or(Ok(USUAL_LIFETIME), token::time_until)?))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        remote::{
            environment,
            mock::{Mock, Seen, answer},
        },
        security::Sources,
    };

    const GRANT: &str = r#"{"Code": "Success", "AccessKeyId": "id", "SecretAccessKey": "secret", "Token": "token",
        "Expiration": "2200-01-01T00:00:00Z"}"#;

    /// The `variables` must lead to a mock.
    async fn key_id(variables: &[(&str, &str)]) -> Result<String, String> {
        let issuer = RoleKeys(Role::of_host(&environment(variables)), Transport::new(Sources::Any));
        issuer.issue().await.map(|(keys, _)| keys.key_id).map_err(|error| error.to_string())
    }

    #[test]
    fn the_environment_says_which_service_to_ask() {
        let role = |variables: &[_]| format!("{:?}", Role::of_host(&environment(variables)));
        let relative = ("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI", "/v2/a");
        assert!(role(&[]).contains(INSTANCE_SERVICE));
        assert!(role(&[("AWS_EC2_METADATA_SERVICE_ENDPOINT_MODE", "IPv6")]).contains(INSTANCE_SERVICE_V6));
        assert_eq!(role(&[("AWS_EC2_METADATA_DISABLED", "TRUE")]), "None");
        assert!(role(&[relative]).contains(&format!("{CONTAINER_SERVICE}/v2/a")));
        assert!(
            role(&[relative, ("AWS_CONTAINER_CREDENTIALS_FULL_URI", "http://agent.test/")])
                .contains("agent.test")
        );
    }

    #[tokio::test]
    async fn an_instance_that_gives_no_session_is_asked_without_one_unless_that_is_forbidden() {
        for session_status in [Some(200), Some(403), Some(404), Some(405), None] {
            let mock = Mock::start(move |seen| match &*seen.line() {
                "PUT /latest/api/token" => answer(session_status?, "session"),
                "GET /latest/meta-data/iam/security-credentials/" => answer(200, "storage\n"),
                "GET /latest/meta-data/iam/security-credentials/storage" => answer(200, GRANT),
                _ => answer(404, ""),
            })
            .await;
            let (service, has_session) =
                (("AWS_EC2_METADATA_SERVICE_ENDPOINT", &*mock.url), session_status == Some(200));
            assert_eq!(key_id(&[service]).await.unwrap(), "id");
            let sent = mock.take().pop().unwrap();
            assert_eq!(sent.header("x-aws-ec2-metadata-token"), if has_session { "session" } else { "" });
            assert_eq!(
                key_id(&[service, ("AWS_EC2_METADATA_V1_DISABLED", "true")]).await.is_ok(),
                has_session
            );
        }
    }

    #[tokio::test]
    async fn a_container_shows_its_token_from_a_file_or_a_variable_or_none() {
        let mock = Mock::start(|_| answer(200, GRANT)).await;
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "in the file\n").unwrap();
        let variables = [
            ("AWS_CONTAINER_CREDENTIALS_FULL_URI", &*mock.url),
            ("AWS_CONTAINER_AUTHORIZATION_TOKEN", "in the variable"),
            ("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", file.path().to_str().unwrap()),
        ];
        for count in 1..=3 {
            assert_eq!(key_id(&variables[..count]).await.unwrap(), "id");
        }
        let shown = |seen: Seen| seen.header("authorization").to_owned();
        assert_eq!(
            Vec::from_iter(mock.take().into_iter().map(shown)),
            ["", "in the variable", "in the file"]
        );
    }

    #[test]
    fn keys_that_fit_no_header_are_refused_without_being_quoted() {
        for answer in [GRANT.replace("\"token\"", "\"secret\\n\""), GRANT.replace("\"id\"", "[\"secret\"]")] {
            assert!(!keys_in(&answer).unwrap_err().to_string().contains("secret"));
        }
    }
}
