//! Where the keys for S3 come from when the master's configuration has none, in the order of AWS's own tools.

use std::{collections::HashMap, path::PathBuf, sync::Arc};

use object_store::{
    StaticCredentialProvider,
    aws::{AmazonS3Builder, AmazonS3ConfigKey as Setting},
};

use super::roles::{Role, RoleKeys};
use crate::{
    config::Environment,
    remote::{Result, given, token::Renewing, transport::Transport, variable},
};

/// What tells a pod of its web identity. The first two are needed.
const WEB_IDENTITY_VARIABLES: [(&str, Setting); 3] = [
    ("AWS_WEB_IDENTITY_TOKEN_FILE", Setting::WebIdentityTokenFile),
    ("AWS_ROLE_ARN", Setting::RoleArn),
    ("AWS_ROLE_SESSION_NAME", Setting::RoleSessionName),
];

#[derive(PartialEq, Eq)]
#[cfg_attr(test, derive(Debug))]
pub(super) enum Credentials<'a> {
    Keys {
        id: &'a str,
        secret: &'a str,
        token: Option<&'a str>,
    },
    /// With these two, keys are fetched from a service, and renewed.
    WebIdentity(Vec<(Setting, &'a str)>),
    Role(Role),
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
        let identity = WEB_IDENTITY_VARIABLES.map(|(name, setting)| Some((setting, var(name)?)));
        let identity =
            identity[0].and(identity[1]).map(|_| Self::WebIdentity(identity.into_iter().flatten().collect()));
        in_environment.or(identity).or(in_file).unwrap_or_else(|| Self::Role(Role::of_host(env)))
    }

    pub(super) fn give_to(&self, builder: AmazonS3Builder, transport: &Transport) -> Result<AmazonS3Builder> {
        Ok(match self {
            Self::Keys { id, secret, token } => builder
                .with_credentials(Arc::new(StaticCredentialProvider::new(super::keys(id, secret, *token)?))),
            Self::WebIdentity(settings) => settings
                .iter()
                .fold(builder, |builder, &(setting, value)| builder.with_config(setting, value)),
            Self::Role(role) => {
                builder.with_credentials(Renewing::new(RoleKeys(role.clone(), transport.clone())))
            }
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
    use super::*;
    use crate::remote::environment;

    const FILE: &str = "[default]\r\naws_access_key_id = a\r\naws_secret_access_key=b==\r\n\r\n\
                        [cold]\n# aws_access_key_id=old\naws_access_key_id=c\naws_secret_access_key=d\n\
                        aws_session_token=e\n";

    #[test]
    fn the_environment_comes_first_then_the_shared_file_then_a_role() {
        let check = |variables: &[(&str, &str)], file, expected| {
            assert_eq!(Credentials::of_host(&environment(variables), file), expected, "{variables:?}");
        };
        let keys = |id, secret, token| Credentials::Keys { id, secret, token };
        let role = || Credentials::Role(Role::of_host(&Environment::new()));
        check(&[("AWS_ACCESS_KEY_ID", "x"), ("AWS_SECRET_ACCESS_KEY", "y")], FILE, keys("x", "y", None));
        check(&[("AWS_ACCESS_KEY_ID", "x")], FILE, keys("a", "b==", None));
        check(&[("AWS_PROFILE", "cold")], FILE, keys("c", "d", Some("e")));
        check(&[("AWS_PROFILE", "absent")], FILE, role());
        check(&[("AWS_ENDPOINT", "elsewhere")], "", role());
        let pod = vec![(Setting::WebIdentityTokenFile, "/token"), (Setting::RoleArn, "arn")];
        check(
            &[("AWS_WEB_IDENTITY_TOKEN_FILE", "/token"), ("AWS_ROLE_ARN", "arn")],
            FILE,
            Credentials::WebIdentity(pod),
        );
    }
}
