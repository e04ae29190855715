//! Azure Blob Storage.

use object_store::azure::{AzureConfigKey as Setting, MicrosoftAzure, MicrosoftAzureBuilder};

use super::{RemoteError, Result, endpoint, given, mounts::Transports, transport::brief_retries, variable};
use crate::{config::Environment, proto::remote_pb::RemoteConf};

/// What tells a process of its Entra ID identity. With none of them, the machine's managed identity is used.
const IDENTITY_VARIABLES: [(&str, Setting); 6] = [
    ("AZURE_CLIENT_ID", Setting::ClientId),
    ("AZURE_TENANT_ID", Setting::AuthorityId),
    ("AZURE_CLIENT_SECRET", Setting::ClientSecret),
    ("AZURE_FEDERATED_TOKEN_FILE", Setting::FederatedTokenFile),
    ("AZURE_AUTHORITY_HOST", Setting::AuthorityHost),
    ("IDENTITY_ENDPOINT", Setting::MsiEndpoint),
];

pub(super) struct Azure<'a> {
    account: &'a str,
    /// `None` for the account's own, in the public cloud.
    endpoint: Option<String>,
    /// Later ones override earlier ones.
    credentials: Vec<(Setting, &'a str)>,
}

impl<'a> Azure<'a> {
    pub(super) fn of_mount(conf: &'a RemoteConf, env: &'a Environment) -> Result<Self> {
        let account =
            given(&conf.azure_account_name).or(variable(env, "AZURE_STORAGE_ACCOUNT")).unwrap_or("");
        // It becomes one label of the default endpoint's name.
        if account.is_empty() || !account.bytes().all(|byte| byte.is_ascii_alphanumeric()) {
            return Err(RemoteError::Settings(format!("invalid azure account name {account:?}")));
        }
        let url = given(&conf.azure_endpoint).map(endpoint::parse).transpose()?;
        if url.as_ref().is_some_and(|url| url.scheme() != "https") {
            return Err(RemoteError::Settings("an azure endpoint must be https, as tokens go to it".into()));
        }

        // Naming an identity asks for that identity, even if a key lingers in the environment.
        let identity = given(&conf.azure_client_id);
        let lingering_key = variable(env, "AZURE_STORAGE_ACCESS_KEY").filter(|_| identity.is_none());
        let credentials = match given(&conf.azure_account_key).or(lingering_key) {
            Some(key) => vec![(Setting::AccessKey, key)],
            None => IDENTITY_VARIABLES
                .into_iter()
                .filter(|(_, setting)| identity.is_none() || *setting != Setting::ClientSecret)
                .filter_map(|(name, setting)| Some((setting, variable(env, name)?)))
                .chain(identity.map(|id| (Setting::ClientId, id)))
                .collect(),
        };
        let account = endpoint::name("azure account name", account)?;
        Ok(Self { account, endpoint: url.map(|url| endpoint::base(&url).to_owned()), credentials })
    }

    pub(super) fn open(&self, container: &str, transports: &Transports) -> Result<MicrosoftAzure> {
        let builder = MicrosoftAzureBuilder::new()
            .with_account(self.account)
            .with_container_name(endpoint::name("container", container)?)
            .with_retry(brief_retries())
            .with_http_connector(transports.trusted.clone());
        let builder = self
            .credentials
            .iter()
            .fold(builder, |builder, &(setting, value)| builder.with_config(setting, value));
        let in_public_cloud = builder.clone().build().map_err(RemoteError::settings)?;
        let Some(endpoint) = &self.endpoint else { return Ok(in_public_cloud) };
        // Tokens still come from the host's own identity service, which the guard would refuse.
        let builder = builder.with_credentials(in_public_cloud.credentials().clone());
        let builder = builder.with_endpoint(endpoint.clone()).with_http_connector(transports.guarded.clone());
        builder.build().map_err(RemoteError::settings)
    }
}

#[cfg(test)]
mod tests {
    use super::{super::environment, *};

    fn conf(account: &str, key: &str, client_id: &str, endpoint: &str) -> RemoteConf {
        RemoteConf {
            azure_account_name: account.into(),
            azure_account_key: key.into(),
            azure_client_id: client_id.into(),
            azure_endpoint: endpoint.into(),
            ..RemoteConf::default()
        }
    }

    #[test]
    fn a_key_wins_unless_it_only_lingers_beside_a_named_identity() {
        let env = environment(&[("AZURE_STORAGE_ACCESS_KEY", "old"), ("AZURE_TENANT_ID", "tenant")]);
        let check =
            |conf, expected: &[_]| assert_eq!(Azure::of_mount(&conf, &env).unwrap().credentials, expected);
        check(conf("acct", "own", "me", ""), &[(Setting::AccessKey, "own")]);
        check(conf("acct", "", "", ""), &[(Setting::AccessKey, "old")]);
        check(conf("acct", "", "me", ""), &[(Setting::AuthorityId, "tenant"), (Setting::ClientId, "me")]);
    }

    #[test]
    fn neither_the_account_nor_the_endpoint_can_expose_a_token() {
        for bad in
            [conf("", "k", "", ""), conf("a.example#", "k", "", ""), conf("a", "k", "", "http://a.example")]
        {
            assert!(Azure::of_mount(&bad, &Environment::new()).is_err(), "{bad:?}");
        }
    }
}
