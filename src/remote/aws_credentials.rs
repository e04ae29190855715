//! Where the keys for S3 come from when the master's configuration has none, in the order of AWS's own tools.

use std::{collections::HashMap, path::PathBuf};

use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Setting};

use super::{Result, endpoint, given, variable};
use crate::config::Environment;

/// What tells a process of the role that it runs under. With none of them, the instance's role is used.
const ROLE_VARIABLES: [(&str, Setting); 7] = [
    ("AWS_WEB_IDENTITY_TOKEN_FILE", Setting::WebIdentityTokenFile),
    ("AWS_ROLE_ARN", Setting::RoleArn),
    ("AWS_ROLE_SESSION_NAME", Setting::RoleSessionName),
    ("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI", Setting::ContainerCredentialsRelativeUri),
    ("AWS_CONTAINER_CREDENTIALS_FULL_URI", Setting::ContainerCredentialsFullUri),
    ("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", Setting::ContainerAuthorizationTokenFile),
    ("AWS_EC2_METADATA_SERVICE_ENDPOINT", Setting::MetadataEndpoint),
];

#[derive(PartialEq, Eq)]
#[cfg_attr(test, derive(Debug))]
pub(super) enum Credentials<'a> {
    Keys {
        id: &'a str,
        secret: &'a str,
        token: Option<&'a str>,
    },
    /// Keys are fetched, and renewed, from the service that these settings lead to.
    Role(Vec<(Setting, &'a str)>),
    /// For a public bucket.
    Anonymous,
}

impl<'a> Credentials<'a> {
    pub(super) fn keys(id: Option<&'a str>, secret: Option<&'a str>, token: Option<&'a str>) -> Option<Self> {
        Some(Self::Keys { id: id?, secret: secret?, token })
    }

    /// `shared_file` is the text of [`shared_file`].
    pub(super) fn of_host(env: &'a Environment, shared_file: &'a str) -> Self {
        let var = |name| variable(env, name);
        let in_environment = Self::keys(
            var("AWS_ACCESS_KEY_ID").or(var("AWS_ACCESS_KEY")),
            var("AWS_SECRET_ACCESS_KEY").or(var("AWS_SECRET_KEY")),
            var("AWS_SESSION_TOKEN"),
        );
        let profile = section(shared_file, var("AWS_PROFILE").unwrap_or("default"));
        let entry = |name: &str| profile.get(name).copied().and_then(given);
        let in_file = Self::keys(
            entry("aws_access_key_id"),
            entry("aws_secret_access_key"),
            entry("aws_session_token"),
        );
        let role = ROLE_VARIABLES.into_iter().filter_map(|(name, setting)| Some((setting, var(name)?)));
        in_environment
            .or(in_file.filter(|_| var("AWS_WEB_IDENTITY_TOKEN_FILE").is_none()))
            .unwrap_or_else(|| Self::Role(role.collect()))
    }

    pub(super) fn give_to(&self, builder: AmazonS3Builder) -> Result<AmazonS3Builder> {
        Ok(match self {
            Self::Keys { id, secret, token } => {
                let id = endpoint::header_value("access key id", id)?;
                let builder = builder.with_access_key_id(id).with_secret_access_key(*secret);
                match token {
                    Some(token) => builder.with_token(endpoint::header_value("session token", token)?),
                    None => builder,
                }
            }
            Self::Role(settings) => settings
                .iter()
                .fold(builder, |builder, &(setting, value)| builder.with_config(setting, value)),
            Self::Anonymous => builder.with_skip_signature(true),
        })
    }
}

pub(super) fn shared_file(env: &Environment) -> Option<PathBuf> {
    let at_home = || Some(PathBuf::from(variable(env, "HOME")?).join(".aws/credentials"));
    variable(env, "AWS_SHARED_CREDENTIALS_FILE").map(PathBuf::from).or_else(at_home)
}

/// The entries under `[name]` in an INI file.
fn section<'a>(text: &'a str, name: &str) -> HashMap<String, &'a str> {
    let heading = format!("[{name}]");
    let lines = text.lines().map(str::trim).skip_while(|line| *line != heading).skip(1);
    let entries = lines.take_while(|line| !line.starts_with('[')).filter_map(|line| line.split_once('='));
    entries.map(|(key, value)| (key.trim().to_lowercase(), value.trim().trim_matches('"'))).collect()
}

#[cfg(test)]
mod tests {
    use super::{super::environment, *};

    const FILE: &str = "[default]\r\naws_access_key_id = a\r\naws_secret_access_key=b==\r\n\r\n\
                        [cold]\n# aws_access_key_id=old\naws_access_key_id=c\naws_secret_access_key=d\n\
                        aws_session_token=e\n";

    #[test]
    fn the_environment_comes_first_then_the_shared_file_then_a_role() {
        let check = |variables: &[(&str, &str)], file, expected| {
            assert_eq!(Credentials::of_host(&environment(variables), file), expected, "{variables:?}");
        };
        let keys = |id, secret, token| Credentials::Keys { id, secret, token };
        check(&[("AWS_ACCESS_KEY_ID", "x"), ("AWS_SECRET_ACCESS_KEY", "y")], FILE, keys("x", "y", None));
        check(&[("AWS_ACCESS_KEY_ID", "x")], FILE, keys("a", "b==", None));
        check(&[("AWS_PROFILE", "cold")], FILE, keys("c", "d", Some("e")));
        check(&[("AWS_PROFILE", "absent")], FILE, Credentials::Role(vec![]));
        check(&[("AWS_ENDPOINT", "elsewhere")], "", Credentials::Role(vec![]));
        let pod = vec![(Setting::WebIdentityTokenFile, "/token"), (Setting::RoleArn, "arn")];
        check(
            &[("AWS_WEB_IDENTITY_TOKEN_FILE", "/token"), ("AWS_ROLE_ARN", "arn")],
            FILE,
            Credentials::Role(pod),
        );
    }
}
