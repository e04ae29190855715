use std::path::Path;

use tempfile::TempDir;

use super::token::SigningKey;
use super::*;

fn folder_with(name: &str, text: &str) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join(name), text).unwrap();
    folder
}

fn searching(folders: &[&Path]) -> SecuritySettings {
    SecuritySettings {
        search_path: folders.iter().map(|folder| folder.into()).collect(),
        ..Default::default()
    }
}

/// Whether a write needs a token, and one signed with `secret` will do.
fn write_key_is(security: &Security, secret: &str) -> bool {
    let file = "3,01637037d6".parse().unwrap();
    let token = SigningKey::new(secret, 0.0).unwrap().sign(file, 0.0);
    security.guard().check(Access::Write, file, || None::<&str>) == Err(TokenError::Missing)
        && security.guard().check(Access::Write, file, || token).is_ok()
}

#[test]
fn every_way_of_writing_the_file_means_the_same() {
    for (name, text) in [
        ("security.toml", "[jwt.signing]\nkey = \"1234\""),
        ("security.toml", "\u{feff}# Windows\r\n[jwt.signing]\r\nkey = '1234'\r\n"),
        ("security.toml", "jwt.signing.key = 1234"),
        ("security.toml", "\"jwt.signing.key\" = '1234'"),
        ("security.toml", "[JWT]\nSigning = { Key = '1234', expires_after_seconds = '5' }"),
        ("security.json", r#"{"jwt": {"signing": {"KEY": "1234"}}}"#),
        ("security.yaml", "jwt:\n  signing:\n    key: 1234\n    read:\naccess: {ui: false}"),
        ("security.yml", "---\nsecret: &secret '1234'\njwt.signing.key: *secret\n"),
    ] {
        let security = Security::load(&searching(&[folder_with(name, text).path()])).unwrap();
        assert!(write_key_is(&security, "1234"), "{text}");
        assert!(!security.guard().requires(Access::Read) && !security.guard().shows_ui());
    }
}

#[test]
fn the_first_file_counts_and_a_variable_beats_it_unless_empty() {
    let empty = tempfile::tempdir().unwrap();
    let [first, second] =
        ["first", "second"].map(|key| folder_with("security.toml", &format!("jwt.signing.key='{key}'")));
    let mut settings = searching(&[empty.path(), first.path(), second.path()]);
    settings.overrides.insert("WEED_JWT_SIGNING_KEY".into(), String::new());
    assert!(write_key_is(&Security::load(&settings).unwrap(), "first"));
    settings.file = Some(second.path().join("security.toml"));
    assert!(write_key_is(&Security::load(&settings).unwrap(), "second"));
    settings.overrides.insert("WEED_JWT_SIGNING_KEY".into(), "variable".into());
    settings.overrides.insert("WEED_ACCESS_UI".into(), "true".into());
    let security = Security::load(&settings).unwrap();
    assert!(write_key_is(&security, "variable") && security.guard().shows_ui());
}

#[test]
fn a_file_that_cannot_be_understood_stops_the_start_without_quoting_the_key() {
    for (name, text, message) in [
        ("security.toml", "[jwt.signing]\n\nkey = \"hunter2\n", "security.toml: line 3: "),
        ("security.toml", "[jwt.signing]\nkey = hunter2\n", "security.toml: line 2: "),
        (
            "security.toml",
            "jwt.signing.key = 'hunter2'\nJWT.signing.key = ''",
            "jwt.signing.key is set twice",
        ),
        ("security.toml", "access.ui = 'perhaps'", "access.ui in "),
        ("security.toml", "guard.white_list = '10.0.0.0/33'", "10.0.0.0/33"),
        ("security.json", "{\n\"jwt\": hunter2}", "line 2"),
        ("security.env", "JWT_SIGNING_KEY=hunter2", "rewrite it as security.toml"),
        ("security.yaml", "jwt:\n  signing: {key: hunter2\n", "security.yaml: line "),
        ("security.yaml", "jwt.signing.key=hunter2", "expected a YAML mapping"),
        ("security.yml", "a: &a {key: hunter2}\njwt: {signing: {<<: *a}}", "merge key"),
        ("security.yml", "jwt.signing.key: hunter2\njwt.signing.key:", "is set twice"),
    ] {
        let error = Security::load(&searching(&[folder_with(name, text).path()])).err().unwrap().to_string();
        assert!(error.contains(message) && !error.contains("hunter2") && !error.contains('\n'), "{error}");
    }
    let missing = SecuritySettings { file: Some("/no/such/security.toml".into()), ..Default::default() };
    assert!(Security::load(&missing).is_err());
}

#[test]
fn the_flag_and_the_file_make_one_whitelist() {
    let folder = folder_with("security.toml", "guard.white_list = ['10.0.0.1', '10.0.0.2']");
    let settings = SecuritySettings { whitelist: vec!["10.0.0.3".into()], ..searching(&[folder.path()]) };
    let security = Security::load(&settings).unwrap();
    assert_eq!(
        [1, 2, 3, 4].map(|host| security.guard().admits([10, 0, 0, host].into())),
        [true, true, true, false]
    );
}

#[test]
fn a_reload_takes_a_sound_file_and_keeps_the_old_settings_otherwise() {
    let folder = folder_with("security.toml", "jwt.signing.key = 'old'");
    let path = folder.path().join("security.toml");
    let security = Security::load(&searching(&[folder.path()])).unwrap();
    for (text, key) in
        [("jwt.signing.key = 'new'", "new"), ("jwt.signing.key = ", "new"), ("guard.white_list = 'x'", "new")]
    {
        std::fs::write(&path, text).unwrap();
        security.reload();
        assert!(write_key_is(&security, key), "{text}");
    }
    std::fs::remove_file(&path).unwrap();
    security.reload();
    assert!(write_key_is(&security, "new"));
}
