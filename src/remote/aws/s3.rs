//! Where a bucket is, and how its requests are signed.

use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};

use super::credentials::Credentials;
use crate::remote::{
    RemoteError, Result, endpoint, given,
    transport::{Transport, brief_retries},
    variable,
};
use crate::{config::Environment, proto::remote_pb::RemoteConf};

pub(in crate::remote) struct S3<'a> {
    /// `None` for AWS itself.
    pub(super) endpoint: Option<&'a str>,
    pub(super) region: Option<&'a str>,
    pub(super) path_style: bool,
    pub(super) credentials: Credentials<'a>,
}

impl<'a> S3<'a> {
    /// The settings of a mounted bucket, unless its type is not one of this family.
    pub(in crate::remote) fn of_mount(conf: &'a RemoteConf, env: &'a Environment) -> Result<Option<Self>> {
        const AWS_KEYS: [&str; 2] = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"];
        const NO_VARIABLES: [&str; 2] = ["", ""];
        let c = conf;
        // The variables stand in for keys that the filer leaves out.
        let (endpoint, region, keys, variables): (&str, &str, _, _) = match c.r#type.as_str() {
            "s3" => (&c.s3_endpoint, &c.s3_region, [&c.s3_access_key, &c.s3_secret_key], NO_VARIABLES),
            "aliyun" => (
                &c.aliyun_endpoint,
                &c.aliyun_region,
                [&c.aliyun_access_key, &c.aliyun_secret_key],
                ["ALICLOUD_ACCESS_KEY_ID", "ALICLOUD_ACCESS_KEY_SECRET"],
            ),
            "b2" => (
                &c.backblaze_endpoint,
                &c.backblaze_region,
                [&c.backblaze_key_id, &c.backblaze_application_key],
                NO_VARIABLES,
            ),
            "baidu" => (
                &c.baidu_endpoint,
                &c.baidu_region,
                [&c.baidu_access_key, &c.baidu_secret_key],
                ["BDCLOUD_ACCESS_KEY", "BDCLOUD_SECRET_KEY"],
            ),
            "contabo" => (
                &c.contabo_endpoint,
                &c.contabo_region,
                [&c.contabo_access_key, &c.contabo_secret_key],
                ["ACCESS_KEY", "SECRET_KEY"],
            ),
            "filebase" => (
                &c.filebase_endpoint,
                "us-east-1",
                [&c.filebase_access_key, &c.filebase_secret_key],
                AWS_KEYS,
            ),
            "storj" => (&c.storj_endpoint, "us-west-2", [&c.storj_access_key, &c.storj_secret_key], AWS_KEYS),
            "tencent" => (
                &c.tencent_endpoint,
                "us-west-2",
                [&c.tencent_secret_id, &c.tencent_secret_key],
                ["COS_SECRETID", "COS_SECRETKEY"],
            ),
            "wasabi" => (
                &c.wasabi_endpoint,
                &c.wasabi_region,
                [&c.wasabi_access_key, &c.wasabi_secret_key],
                NO_VARIABLES,
            ),
            _ => return Ok(None),
        };

        let (kind, is_s3) = (&conf.r#type, conf.r#type == "s3");
        let lacking = |what| RemoteError::Settings(format!("the {kind} storage has no {what}"));
        if endpoint.is_empty() && !is_s3 {
            return Err(lacking("endpoint"));
        }
        let credentials = match [0, 1].map(|at| given(keys[at]).or(variable(env, variables[at]))) {
            [None, None] if is_s3 => Credentials::Anonymous,
            [id, secret] => {
                Credentials::keys(id, secret, None).ok_or_else(|| lacking("access key and secret"))?
            }
        };
        let path_style =
            if is_s3 { conf.s3_force_path_style } else { !matches!(&**kind, "aliyun" | "baidu") };
        Ok(Some(Self { endpoint: given(endpoint), region: given(region), path_style, credentials }))
    }

    pub(in crate::remote) fn builder(&self, bucket: &str, transport: &Transport) -> Result<AmazonS3Builder> {
        let builder = AmazonS3Builder::new()
            .with_bucket_name(bucket)
            .with_region(self.region()?)
            // In this mode the endpoint is taken as the bucket's own URL, whichever style that has.
            .with_virtual_hosted_style_request(true)
            .with_endpoint(self.bucket_url(bucket)?)
            // Not every service has the call that deletes many objects at once.
            .with_disable_bulk_delete(true)
            .with_config(AmazonS3ConfigKey::StsEndpoint, self.sts_url()?)
            .with_retry(brief_retries())
            .with_http_connector(transport.clone());
        self.credentials.give_to(builder, transport)
    }

    pub(super) fn region(&self) -> Result<&str> {
        endpoint::name("region", self.region.unwrap_or("us-east-1"))
    }

    /// Where a web identity is exchanged for keys. As in Go, a store other than AWS is its own token service.
    fn sts_url(&self) -> Result<String> {
        let (region, endpoint) = (self.region()?, self.endpoint.map(endpoint::parse).transpose()?);
        Ok(
            match endpoint.filter(|url| !url.domain().is_some_and(|name| name.ends_with(aws_domain(region))))
            {
                Some(url) => url.into(),
                None => format!("https://sts.{region}{}", aws_domain(region)),
            },
        )
    }

    pub(super) fn bucket_url(&self, bucket: &str) -> Result<String> {
        let (bucket, region) = (endpoint::name("bucket", bucket)?, self.region()?);
        let aws = format!("s3.{region}{}", aws_domain(region));
        let mut url = endpoint::parse(self.endpoint.unwrap_or(&aws))?;
        // A wildcard certificate covers one label, so a bucket with a dot goes in the path.
        let is_label = bucket.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'));
        let host =
            url.domain().filter(|_| is_label && !self.path_style).map(|name| format!("{bucket}.{name}"));
        Ok(match host.map(|host| url.set_host(Some(&host))) {
            Some(Ok(())) => endpoint::base(&url).to_owned(),
            _ => format!("{}/{bucket}", endpoint::base(&url)),
        })
    }
}

fn aws_domain(region: &str) -> &'static str {
    let partitions =
        [("cn-", ".amazonaws.com.cn"), ("us-iso-", ".c2s.ic.gov"), ("us-isob-", ".sc2s.sgov.gov")];
    partitions
        .iter()
        .find(|(prefix, _)| region.starts_with(prefix))
        .map_or(".amazonaws.com", |(_, domain)| domain)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::remote::environment;

    #[test]
    fn a_bucket_goes_in_the_host_only_where_it_can() {
        let url = |endpoint, region, path_style, bucket| {
            let s3 =
                S3 { endpoint: given(endpoint), region, path_style, credentials: Credentials::Anonymous };
            s3.bucket_url(bucket).unwrap_or_else(|error| error.to_string())
        };
        assert_eq!(url("", None, true, "cold"), "https://s3.us-east-1.amazonaws.com/cold");
        assert_eq!(url("", Some("cn-north-1"), false, "cold"), "https://cold.s3.cn-north-1.amazonaws.com.cn");
        assert_eq!(url("s3.example", None, false, "cold"), "https://cold.s3.example");
        assert_eq!(url("s3.example", None, false, "a.b"), "https://s3.example/a.b");
        assert_eq!(url("http://192.0.2.1:9000/", None, false, "cold"), "http://192.0.2.1:9000/cold");
        assert_eq!(url("", Some("x.example/"), true, "cold"), "invalid region \"x.example/\"");
    }

    #[test]
    fn a_web_identity_is_exchanged_in_the_partition_of_the_bucket() {
        let url = |endpoint, region| {
            let credentials = Credentials::Anonymous;
            S3 { endpoint: given(endpoint), region: given(region), path_style: true, credentials }
                .sts_url()
                .unwrap()
        };
        assert_eq!(url("", "eu-west-1"), "https://sts.eu-west-1.amazonaws.com");
        assert_eq!(url("", "cn-north-1"), "https://sts.cn-north-1.amazonaws.com.cn");
        assert_eq!(
            url("s3.cn-north-1.amazonaws.com.cn", "cn-north-1"),
            "https://sts.cn-north-1.amazonaws.com.cn"
        );
        assert_eq!(url("s3.example:9000", ""), "https://s3.example:9000/");
    }

    #[test]
    fn a_mount_uses_its_own_keys_or_its_providers_variables_and_never_the_hosts_role() {
        let env = environment(&[("ALICLOUD_ACCESS_KEY_ID", "id"), ("ALICLOUD_ACCESS_KEY_SECRET", "secret")]);
        let conf = |kind: &str| RemoteConf {
            r#type: kind.into(),
            aliyun_endpoint: "oss.example".into(),
            wasabi_endpoint: "wasabi.example".into(),
            ..RemoteConf::default()
        };
        let (aliyun, s3) = (conf("aliyun"), conf("s3"));
        let aliyun = S3::of_mount(&aliyun, &env).unwrap().unwrap();
        assert_eq!(aliyun.credentials, Credentials::Keys { id: "id", secret: "secret", token: None });
        assert_eq!(aliyun.bucket_url("photos").unwrap(), "https://photos.oss.example");
        assert_eq!(S3::of_mount(&s3, &env).unwrap().unwrap().credentials, Credentials::Anonymous);

        let refusal = |kind| S3::of_mount(&conf(kind), &env).err().unwrap().to_string();
        assert_eq!(refusal("wasabi"), "the wasabi storage has no access key and secret");
        assert_eq!(refusal("b2"), "the b2 storage has no endpoint");
    }
}
