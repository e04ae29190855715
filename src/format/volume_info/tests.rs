use proptest::prelude::*;
use serde_json::{Value, json};

use super::*;
use crate::format::Release;

fn written_for(release: &str, info: &VolumeInfo) -> Value {
    let compat = release.parse().map_or(Compat::default(), Compat::of);
    serde_json::from_slice(&info.to_bytes_for(compat)).unwrap()
}

fn shards(encode_ts_ns: i64, block_size: i64) -> VolumeInfo {
    let config = EcShardConfig { data_shards: 10, parity_shards: 4, encode_ts_ns, block_size };
    VolumeInfo { version: 3, dat_file_size: 9, ec_shard_config: Some(config), ..VolumeInfo::default() }
}

fn delete_only() -> VolumeInfo {
    let marked = VolumeInfo { read_only: true, read_only_can_delete: true, ..VolumeInfo::default() };
    VolumeInfo { version: 3, bytes_offset: 4, expire_at_sec: 99, ..marked }
}

#[test]
fn a_key_that_says_nothing_is_left_out() {
    let info = VolumeInfo { version: 3, bytes_offset: 5, ..VolumeInfo::default() };
    assert_eq!(written_for("4.48", &info), json!({"version": 3, "bytesOffset": 5}));
    assert_eq!(
        written_for("4.48", &shards(0, 0))["ecShardConfig"],
        json!({"dataShards": 10, "parityShards": 4})
    );
}

#[test]
fn a_mark_is_written_in_the_keys_of_the_oldest_release() {
    let plain = json!({"version": 3, "bytesOffset": 4, "expireAtSec": "99", "readOnly": true});
    assert_eq!(written_for("4.42", &delete_only())["readOnlyCanDelete"], true);
    for release in ["4.41", "3.78", "unknown"] {
        assert_eq!(written_for(release, &delete_only()), plain, "{release}");
    }
    let old_names = json!({"version": 3, "BytesOffset": 4, "DestroyTime": "99", "readOnly": true});
    assert_eq!(written_for("3.77", &delete_only()), old_names);
    assert_eq!(written_for("3.50", &delete_only()), json!({"version": 3, "BytesOffset": 4}));
    assert_eq!(written_for("3.31", &delete_only()), json!({"version": 3}));
}

#[test]
fn shards_lose_their_time_for_an_older_release_but_never_their_layout() {
    assert_eq!(written_for("4.33", &shards(7, 0))["ecShardConfig"]["encodeTsNs"], "7");
    assert_eq!(written_for("4.32", &shards(7, 0)), written_for("4.48", &shards(0, 0)));
    assert_eq!(written_for("3.99", &shards(7, 0)), json!({"version": 3, "datFileSize": "9"}));
    assert_eq!(written_for("3.50", &shards(7, 2 << 20)), written_for("4.48", &shards(0, 2 << 20)));
}

#[test]
fn a_key_is_taken_out_of_a_file_only_for_a_release_that_is_known() {
    let old = Compat::of(Release::new(4, 18));
    for info in [delete_only(), shards(7, 0), shards(7, 2 << 20)] {
        assert_eq!(info.to_bytes_for(info.when_rewritten(Compat::default())), info.to_bytes());
        assert_eq!(info.when_rewritten(old), old);
    }
}

#[test]
fn reads_what_old_releases_wrote() {
    let info = VolumeInfo::parse(br#"{"version":2,"BytesOffset":4,"DestroyTime":"7","dat_file_size":9}"#);
    let info = info.unwrap().unwrap();
    assert_eq!(
        (info.offset_width(), info.expire_at_sec, info.dat_file_size),
        (Some(OffsetWidth::Four), 7, 9)
    );
    assert_eq!(VolumeInfo::parse(b"").unwrap(), None);
}

#[test]
fn reads_every_spelling_of_the_same_facts() {
    for form in [
        r#"{"version": "3", "datFileSize": 9, "ecShardConfig": {"dataShards": "10", "parityShards": 4}}"#,
        r#"{"version": 3.0, "datFileSize": "9.0", "ec_shard_config": {"data_shards": 1e1, "parity_shards": 4}}"#,
        r#"{"files": null, "version": 3, "replication": null, "datFileSize": 9, "readOnly": null,
            "ecShardConfig": {"dataShards": 10, "parityShards": 4, "blockSize": null}}"#,
        r#"{"version": 3, "datFileSize": 9, "ecShardConfig": {"dataShards": 10, "parityShards": 4, }, }"#,
        r#"{"version": 3, "datFileSize": 9, "ecShardConfig": {"dataShards": 10, "parityShards": 4}} } # note"#,
        r#"{"version": 3, "datFileSize": 9, "ecShardConfig": {"dataShards": 10, "parityShards": 4}, "version": 2}"#,
    ] {
        assert_eq!(VolumeInfo::parse(form.as_bytes()).unwrap(), Some(shards(0, 0)), "{form}");
    }
    for form in [r#"{"version": 3.5}"#, r#"{"version": -1}"#, r#"{"version": "inf"}"#, r#"{"version":"#, "[]"]
    {
        assert!(VolumeInfo::parse(form.as_bytes()).is_err(), "{form}");
    }
}

#[test]
fn settings_outlast_a_mistake_elsewhere_in_the_file() {
    let expected = VolumeInfo { replication: "001".into(), read_only: true, ..VolumeInfo::default() };
    for rest in
        ["", " // why\n}", r#", "version": "three"}"#, r#", "datFileSize": "9", "ecShardConfig": {"da"#]
    {
        let form = format!(r#"{{"replication": "001", "readOnly": true{rest}"#);
        assert!(VolumeInfo::parse(form.as_bytes()).is_err(), "{form}");
        assert_eq!(VolumeInfo::salvage(form.as_bytes()).as_ref(), Some(&expected), "{form}");
    }
    assert_eq!(VolumeInfo::salvage(br#"{"version": 3, "files": [{"key": "a"#), None);
}

/// As our first release wrote it.
const EVERY_KEY: &str = r#"{
  "files": [],
  "version": 3,
  "replication": "",
  "bytesOffset": 4,
  "datFileSize": "0",
  "expireAtSec": "99",
  "readOnly": true,
  "ecShardConfig": null,
  "readOnlyCanDelete": true
}"#;

#[test]
fn only_our_own_old_files_are_tidied_and_only_where_they_are_rejected_and_lose_nothing() {
    let tidied = |release: &str, text: &str| {
        let compat = release.parse().map_or(Compat::default(), Compat::of);
        VolumeInfo::tidied(text.as_bytes(), compat)
            .map(|bytes| serde_json::from_slice::<Value>(&bytes).unwrap())
    };
    assert_eq!(tidied("4.18", EVERY_KEY), Some(written_for("4.18", &delete_only())));
    for release in ["4.42", "unknown", "3.72"] {
        assert_eq!(tidied(release, EVERY_KEY), None, "{release}");
    }
    assert_eq!(tidied("4.18", &EVERY_KEY.replace(": ", ":  ")), None);

    let encoded = |time: u8, block: u32| {
        let members =
            format!(r#""dataShards": 10,|"parityShards": 4,|"encodeTsNs": "{time}",|"blockSize": "{block}""#);
        EVERY_KEY.replace("null", &format!("{{\n    {}\n  }}", members.replace('|', "\n    ")))
    };
    let config = json!({"dataShards": 10, "parityShards": 4, "encodeTsNs": "7"});
    assert_eq!(tidied("4.44", &encoded(7, 0)).unwrap()["ecShardConfig"], config);
    assert_eq!(tidied("4.18", &encoded(7, 0)), None);
    assert_eq!(tidied("4.44", &encoded(7, 2 << 20)), None);
}

proptest! {
    #[test]
    fn round_trips(key in r#"[,\]}"\\ aé]*"#, file_size: u64, encode_ts_ns: i64, read_only: bool) {
        let info = VolumeInfo {
            files: vec![RemoteFile { key, file_size, ..RemoteFile::default() }],
            read_only,
            ..shards(encode_ts_ns, 0)
        };
        prop_assert_eq!(VolumeInfo::parse(&info.to_bytes()).unwrap(), Some(info));
    }
}
