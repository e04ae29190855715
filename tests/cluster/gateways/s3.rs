//! The S3 gateway, with the AWS command line as its client.

use std::fs;

use serde_json::{Value, json};

use super::*;

const KEY: &str = "dummy-key-id";
const SECRET: &str = "dummy-secret-key";

struct S3 {
    _gateway: Process,
    port: Port,
    stack: Stack,
}

impl S3 {
    fn start() -> Self {
        let (stack, port) = (Stack::start(&[]), Port::reserve());
        let credentials = json!([{ "accessKey": KEY, "secretKey": SECRET }]);
        let identity = json!({ "name": "tests", "credentials": credentials, "actions": ["Admin"] });
        stack.cluster.sandbox.write("s3.json", json!({ "identities": [identity] }).to_string());
        let flags = ["-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-port.iceberg=0", "-port.lance=0"];
        let own = ["-config=s3.json", "-localSocket=s3.sock", &format!("-port={port}")];
        let gateway = stack.gateway("s3", flags.into_iter().chain(own));
        wait_until("the gateway answers", || port.get("/status").try_send().is_ok());
        Self { _gateway: gateway, port, stack }
    }

    /// Runs `aws` in the sandbox. No word of `line` may have a space in it.
    #[track_caller]
    fn aws(&self, line: &str) -> String {
        let sandbox = &self.stack.cluster.sandbox;
        let mut command = sandbox.command("aws-cli");
        command.arg(format!("--endpoint-url=http://{}", self.port.address())).args(line.split(' ')).envs([
            ("AWS_ACCESS_KEY_ID", KEY),
            ("AWS_SECRET_ACCESS_KEY", SECRET),
            ("AWS_DEFAULT_REGION", "us-east-1"),
            ("AWS_EC2_METADATA_DISABLED", "true"),
        ]);
        Process::spawn(sandbox, "aws", &mut command).finish().success()
    }

    /// The file that `line` saves as `download`.
    #[track_caller]
    fn download(&self, line: &str) -> Vec<u8> {
        self.aws(line);
        fs::read(self.stack.cluster.sandbox.path().join("download")).unwrap()
    }

    fn volume_files(&self, bucket: &str) -> Vec<String> {
        let names = self.stack.servers.iter().flat_map(|server| file_names(server.dir()));
        names.filter(|name| name.starts_with(&format!("{bucket}_"))).collect()
    }
}

#[test]
fn objects_go_through_multipart_uploads_ranges_copies_and_the_deletion_of_their_bucket() {
    let s3 = S3::start();
    let stack = &s3.stack;
    // The client moves anything over 8 MiB in parts of that size.
    let data = noise(1, 9 * MIB);
    stack.cluster.sandbox.write("film", &data);
    s3.aws("s3 mb s3://films");
    s3.aws("s3 mb s3://copies");
    s3.aws("s3 cp film s3://films/film");
    let original = stack.assert_on_volumes("/buckets/films/film", &data);

    let (first, last) = (8 * MIB - 500, 8 * MIB + 1500);
    let answer =
        s3.aws(&format!("s3api get-object --bucket films --key film --range bytes={first}-{last} part"));
    let answer: Value = serde_json::from_str(&answer).unwrap();
    assert!(answer["ETag"].as_str().unwrap().ends_with("-2\""), "it did not go in two parts: {answer}");
    assert!(fs::read(stack.cluster.sandbox.path().join("part")).unwrap() == data[first..=last]);

    s3.aws("s3api copy-object --copy-source films/film --bucket copies --key whole");
    s3.aws("s3 cp s3://films/film s3://copies/in-parts");
    assert!(!s3.volume_files("films").is_empty());
    s3.aws("s3 rm s3://films/film");
    stack.wait_until_deleted(&original);
    s3.aws("s3 rb s3://films");
    wait_until("the bucket's volumes are gone", || s3.volume_files("films").is_empty());

    for key in ["whole", "in-parts"] {
        stack.assert_on_volumes(&format!("/buckets/copies/{key}"), &data);
    }
    assert!(s3.download("s3 cp s3://copies/in-parts download") == data);
}

#[test]
fn a_lifecycle_rule_deletes_the_chunks_of_expired_objects() {
    let s3 = S3::start();
    let (stack, data) = (&s3.stack, noise(1, 100_000));
    for path in ["tree/old/log", "tree/kept/log"] {
        stack.cluster.sandbox.write(path, &data);
    }
    s3.aws("s3 mb s3://logs");
    s3.aws("s3 sync tree s3://logs");
    let expired = stack.assert_on_volumes("/buckets/logs/old/log", &data);

    let expiration = json!({ "Date": "2020-01-01T00:00:00Z" });
    let rule =
        json!({ "ID": "old", "Status": "Enabled", "Filter": { "Prefix": "old/" }, "Expiration": expiration });
    let rules = json!({ "Rules": [rule] });
    s3.aws(&format!(
        "s3api put-bucket-lifecycle-configuration --bucket logs --lifecycle-configuration {rules}"
    ));
    // The pass that a worker makes once a day.
    let report = stack.shell(&format!("s3.lifecycle.run-shard -shards=0-15 -s3={}", s3.port.grpc_address()));
    assert_eq!(stack.filer.get("/buckets/logs/old/log").send().status, 404, "{report}");
    stack.wait_until_deleted(&expired);
    stack.assert_on_volumes("/buckets/logs/kept/log", &data);
}
