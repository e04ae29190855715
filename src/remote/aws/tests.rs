//! A tier whose store is a mock.

use std::{collections::HashSet, sync::Arc, time::Duration};

use aws_lc_rs::digest::{SHA256, digest};
use http::HeaderValue;
use rustls::{ServerConfig, crypto::aws_lc_rs::default_provider};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;

use crate::{
    disk::{Open, faulty::FaultyDisk},
    format::RemoteFile,
    proto::master_pb::StorageBackend,
    remote::{
        Backends, Transfer, environment,
        mock::{Mock, Seen, answer},
    },
};

const KEYS: [(&str, &str); 2] = [("AWS_ACCESS_KEY_ID", "dummy"), ("AWS_SECRET_ACCESS_KEY", "dummy")];

fn backends(mock: &Mock, variables: &[(&str, &str)]) -> Backends {
    let properties = [("endpoint".into(), mock.url.clone()), ("bucket".into(), "cold".into())].into();
    let backends = Backends::default();
    backends.learn_in(
        &[StorageBackend { r#type: "s3".into(), id: "default".into(), properties }],
        &environment(variables),
    );
    backends
}

fn file(file_size: u64) -> RemoteFile {
    RemoteFile {
        backend_type: "s3".into(),
        backend_id: "default".into(),
        key: "key".into(),
        file_size,
        ..Default::default()
    }
}

#[tokio::test]
async fn parts_are_signed_with_their_content_and_sent_again_when_the_store_is_busy() {
    const LEN: usize = (8 << 20) + 100;
    let mut refused = HashSet::new();
    let mock = Mock::start(move |seen| match seen.line() {
        line if line.contains("?uploads") => answer(200, "<Result><UploadId>a+b/c=</UploadId></Result>"),
        line if line.starts_with("PUT") && refused.insert(line.clone()) => {
            answer(503, "<Code>SlowDown</Code>")
        }
        line if line.starts_with("HEAD") => answer(200, vec![0; LEN]),
        _ => answer(200, "<Result><ETag>tag</ETag></Result>"),
    })
    .await;
    let content = b"not a power of two".repeat(LEN / 10);
    let dat = FaultyDisk::default().disk().open("/data/1.dat".as_ref(), Open::Create).unwrap();
    dat.write(&[&content], 0).unwrap();
    let backend = backends(&mock, &KEYS).get("s3").unwrap();
    backend.upload(&dat, LEN as u64, &Transfer::new(1)).await.unwrap().keep();

    let parts: Vec<Seen> = mock.take().into_iter().filter(|seen| seen.line().starts_with("PUT")).collect();
    assert!(parts.len() == 4 && [parts[1].body(), parts[3].body()].concat() == content[..LEN]);
    assert!(parts[3].line().ends_with("?partNumber=2&uploadId=a%2Bb%2Fc%3D"), "{}", parts[3].line());
    let hash: String =
        digest(&SHA256, parts[3].body()).as_ref().iter().map(|byte| format!("{byte:02x}")).collect();
    assert_eq!(["x-amz-content-sha256", "content-length"].map(|name| parts[3].header(name)), [&hash, "100"]);
}

#[tokio::test]
async fn an_object_is_read_whatever_its_metadata() {
    let mock = Mock::start(|_| {
        let mut answer = answer(206, "data")?;
        let headers = answer.headers_mut();
        headers.insert("content-range", HeaderValue::from_static("bytes 0-3/4"));
        headers.insert(
            "last-modified",
            httpdate::fmt_http_date(std::time::UNIX_EPOCH + Duration::from_secs(1)).parse().ok()?,
        );
        headers.insert("x-amz-meta-city", HeaderValue::from_bytes("Zürich".as_bytes()).ok()?);
        headers
            .insert("content-disposition", HeaderValue::from_bytes(b"attachment; filename=\xd6\xd0").ok()?);
        headers.extend((0..150).map(|at| {
            (format!("x-amz-meta-{at}").parse::<http::HeaderName>().unwrap(), HeaderValue::from(at))
        }));
        Some(answer)
    })
    .await;
    let backends = backends(&mock, &KEYS);
    assert_eq!(backends.object(&file(4)).unwrap().read(0..4).await.unwrap(), "data");
    backends.check(&file(4)).await.unwrap();
    assert!(backends.check(&file(5)).await.unwrap_err().to_string().contains("too short"));
}

#[tokio::test]
async fn a_store_is_reached_if_it_knows_the_keys_and_the_bucket() {
    for (status, code, is_reached) in [
        (404, "NoSuchKey", true),
        (403, "AccessDenied", true),
        (404, "NoSuchBucket", false),
        (403, "InvalidAccessKeyId", false),
    ] {
        let mock = Mock::start(move |_| answer(status, format!("<Error><Code>{code}</Code></Error>"))).await;
        assert_eq!(backends(&mock, &KEYS).reach("s3.default").await.is_ok(), is_reached, "{code}");
        assert!(mock.take().iter().all(|seen| seen.line().starts_with("GET")));
    }
}

#[tokio::test]
async fn requests_are_signed_with_the_keys_of_a_role() {
    let mock = Mock::start(|seen| match seen.line() {
        line if line == "GET /keys" => answer(200, r#"{"AccessKeyId": "of-container", "SecretAccessKey": "dummy"}"#),
        line if line.contains("WebIdentityToken=proof") => answer(
            200,
            "<Response><AssumeRoleWithWebIdentityResult><Credentials><AccessKeyId>of-pod</AccessKeyId>\
             <SecretAccessKey>dummy</SecretAccessKey><SessionToken>dummy</SessionToken>\
             <Expiration>2200-01-01T00:00:00Z</Expiration></Credentials></AssumeRoleWithWebIdentityResult></Response>",
        ),
        _ => answer(404, "<Code>NoSuchKey</Code>"),
    })
    .await;
    let proof = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&proof, "proof").unwrap();
    let url = format!("{}/keys", mock.url);
    let container = ("AWS_CONTAINER_CREDENTIALS_FULL_URI", &*url);
    let pod =
        [container, ("AWS_WEB_IDENTITY_TOKEN_FILE", proof.path().to_str().unwrap()), ("AWS_ROLE_ARN", "arn")];
    for (variables, id) in [(&[container][..], "Credential=of-container/"), (&pod, "Credential=of-pod/")] {
        backends(&mock, variables).reach("s3").await.unwrap();
        assert!(mock.take().pop().unwrap().header("authorization").contains(id), "{id}");
    }
}

#[tokio::test]
async fn a_private_authority_is_trusted_if_the_bundle_has_it() {
    let mut mock = Mock::start(|_| answer(404, "<Code>NoSuchKey</Code>")).await;
    let [own, other] =
        [(); 2].map(|()| rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap());
    let key = own.signing_key.serialize_der().try_into().unwrap();
    let config =
        ServerConfig::builder_with_provider(default_provider().into()).with_safe_default_protocol_versions();
    let config =
        config.unwrap().with_no_client_auth().with_single_cert(vec![own.cert.der().clone()], key).unwrap();
    let (tls, listener) =
        (TlsAcceptor::from(Arc::new(config)), TcpListener::bind("127.0.0.1:0").await.unwrap());
    let plain = std::mem::replace(&mut mock.url, format!("https://{}", listener.local_addr().unwrap()));
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            let Ok(mut client) = tls.accept(socket).await else { continue };
            let mut store = TcpStream::connect(plain.trim_start_matches("http://")).await.unwrap();
            tokio::spawn(async move { tokio::io::copy_bidirectional(&mut client, &mut store).await });
        }
    });

    let bundle = tempfile::NamedTempFile::new().unwrap();
    let with_bundle = [KEYS[0], KEYS[1], ("AWS_CA_BUNDLE", bundle.path().to_str().unwrap())];
    for (content, is_trusted) in [(other.cert.pem() + &own.cert.pem(), true), (other.cert.pem(), false)] {
        std::fs::write(&bundle, content).unwrap();
        let outcome = backends(&mock, &with_bundle).reach("s3").await;
        assert_eq!(outcome.is_ok(), is_trusted, "{outcome:?}");
    }
    assert!(backends(&mock, &KEYS).reach("s3").await.unwrap_err().to_string().contains("certificate"));
    assert_eq!(mock.take().len(), 1);
}
