use serde_json::{Value, json};
use url::form_urlencoded;

use super::*;
use crate::{
    remote::{
        environment,
        mock::{Mock, Seen, answer},
    },
    security::Sources,
};

fn conf(credentials: &str) -> RemoteConf {
    RemoteConf { gcs_google_application_credentials: credentials.into(), ..RemoteConf::default() }
}

#[test]
fn a_request_names_no_file_and_no_service() {
    let choice = |named: &str, variables: &[(&str, &str)], trusted| match Gcs::of_mount(
        &conf(named),
        &environment(variables),
        trusted,
    ) {
        Ok(gcs) => format!("{} {:?}", gcs.service, gcs.credentials),
        Err(error) => error.to_string(),
    };
    let key_file = [("GOOGLE_APPLICATION_CREDENTIALS", "/key")];
    assert_eq!(choice("{}", &key_file, false), r#"https://storage.googleapis.com/ Inline("{}")"#);
    assert_eq!(choice("/own", &key_file, false), "gcs credentials must be inline JSON");
    assert_eq!(choice("/own", &key_file, true), r#"https://storage.googleapis.com/ File("/own")"#);
    assert_eq!(choice("", &key_file, false), r#"https://storage.googleapis.com/ File("/key")"#);
    assert_eq!(choice("", &[], false), "https://storage.googleapis.com/ OfHost");
    assert_eq!(choice("", &[("STORAGE_EMULATOR_HOST", "gcs.test:1")], false), "http://gcs.test:1/ Anonymous");
}

/// Google's token services, and those of the places where a workload may run.
async fn services() -> Mock {
    Mock::start(|seen| match &*seen.line() {
        "POST /token" => answer(200, r#"{"access_token": "federated", "expires_in": 3600}"#),
        "POST /impersonate" => {
            answer(200, r#"{"accessToken": "acting", "expireTime": "2200-01-01T00:00:00Z"}"#)
        }
        "GET /identity" if seen.header("metadata") == "True" => answer(200, r#"{"proof": "from the URL"}"#),
        "PUT /session" => answer(200, "session"),
        _ if seen.header("x-aws-ec2-metadata-token") != "session" => answer(401, ""),
        "GET /zone" => answer(200, "eu-west-1b"),
        "GET /roles/" => answer(200, "storage"),
        _ => {
            answer(200, r#"{"AccessKeyId": "dummy-id", "SecretAccessKey": "dummy", "Token": "dummy-token"}"#)
        }
    })
    .await
}

fn account(mock: &Mock, source: Value) -> Value {
    json!({
        "type": "external_account", "audience": "//pool", "subject_token_type": "jwt",
        "token_url": format!("{}/token", mock.url), "credential_source": source,
    })
}

/// The token that a mount would use, if a request has `named` these credentials.
async fn token(named: &str, variables: &[(&str, &str)]) -> std::result::Result<String, String> {
    let (conf, env) = (conf(named), environment(variables));
    let store = Gcs::of_mount(&conf, &env, true)
        .and_then(|gcs| gcs.open("files", &Transports::new(Sources::Any, &env)));
    let token = store.map_err(|error| error.to_string())?.credentials().get_credential().await;
    token.map(|token| token.bearer.clone()).map_err(|error| error.to_string())
}

async fn own_token(account: &Value) -> std::result::Result<String, String> {
    token("", &[("GOOGLE_APPLICATION_CREDENTIALS", &account.to_string())]).await
}

fn proof(mock: &Mock) -> String {
    mock.take().iter().find(|seen| seen.line() == "POST /token").unwrap().field("subject_token")
}

#[tokio::test]
async fn an_external_account_is_taken_from_the_environment_and_never_from_a_request() {
    let (mock, home) = (services().await, tempfile::tempdir().unwrap());
    let (proof_file, default_file) = (home.path().join("proof"), home.path().join(DEFAULT_FILE));
    let account = account(&mock, json!({ "file": proof_file }));
    std::fs::write(&proof_file, "from the file\n").unwrap();
    std::fs::create_dir_all(default_file.parent().unwrap()).unwrap();
    std::fs::write(&default_file, account.to_string()).unwrap();

    for named in [&account.to_string(), default_file.to_str().unwrap()] {
        assert!(token(named, &[]).await.unwrap_err().contains("GOOGLE_APPLICATION_CREDENTIALS"));
    }
    assert!(mock.take().is_empty());
    let by_variable = ("GOOGLE_APPLICATION_CREDENTIALS", default_file.to_str().unwrap());
    for variable in [by_variable, ("HOME", home.path().to_str().unwrap())] {
        assert_eq!(token("", &[variable]).await.unwrap(), "federated");
        assert_eq!(proof(&mock), "from the file");
    }
}

#[tokio::test]
async fn a_proof_from_a_url_can_lead_to_a_service_account() {
    let mock = services().await;
    let source = json!({
        "url": format!("{}/identity", mock.url), "headers": { "Metadata": "True" },
        "format": { "type": "json", "subject_token_field_name": "proof" },
    });
    let mut account = account(&mock, source);
    account["service_account_impersonation_url"] = format!("{}/impersonate", mock.url).into();
    assert_eq!(own_token(&account).await.unwrap(), "acting");
    let [_, exchange, impersonation]: [Seen; 3] = mock.take().try_into().unwrap();
    assert_eq!([exchange.field("subject_token"), exchange.field("audience")], ["from the URL", "//pool"]);
    assert_eq!(impersonation.header("authorization"), "Bearer federated");
}

#[tokio::test]
async fn a_program_gives_the_proof_only_where_that_is_allowed() {
    let mock = services().await;
    let account = account(&mock, json!({ "executable": { "command": r#"echo {"id_token":"$printed"}"# } }));
    assert!(own_token(&account).await.unwrap_err().contains("ALLOW_EXECUTABLES"));
    let document = account.to_string();
    let allowed =
        [("GOOGLE_APPLICATION_CREDENTIALS", &*document), ("GOOGLE_EXTERNAL_ACCOUNT_ALLOW_EXECUTABLES", "1")];
    assert_eq!(token("", &allowed).await.unwrap(), "federated");
    assert_eq!(proof(&mock), "$printed");
}

#[tokio::test]
async fn an_aws_role_proves_itself_with_a_signed_request() {
    let mock = services().await;
    let url = |path| format!("{}/{path}", mock.url);
    let source = json!({
        "environment_id": "aws1", "region_url": url("zone"), "url": url("roles"), "imdsv2_session_token_url": url("session"),
    });
    assert_eq!(own_token(&account(&mock, source)).await.unwrap(), "federated");
    let proof = proof(&mock);
    let request: Value =
        serde_json::from_str(&form_urlencoded::parse(proof.as_bytes()).next().unwrap().0).unwrap();
    let header = |key: &str| {
        let found = request["headers"].as_array().unwrap().iter().find(|header| header["key"] == key);
        found.unwrap()["value"].as_str().unwrap()
    };
    assert_eq!(
        request["url"],
        "https://sts.eu-west-1.amazonaws.com?Action=GetCallerIdentity&Version=2011-06-15"
    );
    assert_eq!(["host", "x-amz-security-token"].map(header), ["sts.eu-west-1.amazonaws.com", "dummy-token"]);
    for signed in ["Credential=dummy-id/", "/eu-west-1/sts/", "x-goog-cloud-target-resource"] {
        assert!(header("Authorization").contains(signed), "{request}");
    }
}
