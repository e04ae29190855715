//! `.vif` files that older releases must read, and those that people have edited.

use std::fs;

use serde_json::json;

use super::*;
use crate::tiers::Bucket;

/// Whether each volume is read-only, and its replication.
fn settings(server: &VolumeServer) -> Vec<Value> {
    let mut volumes = server.get("/status").send().json()["Volumes"].as_array().unwrap().clone();
    volumes.sort_by_key(|volume| volume["Id"].as_u64());
    volumes.iter().map(|volume| json!([volume["ReadOnly"], volume["ReplicaPlacement"]])).collect()
}

/// Rewrites a plain or tiered volume's `.vif` as our first release had it.
fn add_every_key(server: &VolumeServer, volume: u32) {
    let info = vif(server, volume);
    let files = info["files"].get(0).map_or("[]".into(), |file| {
        let keys = ["backendType", "backendId", "key", "offset", "fileSize", "modifiedTime", "extension"];
        let line = |key| format!("      \"{key}\": \"{}\"", file[key].as_str().unwrap_or("0"));
        format!("[\n    {{\n{}\n    }}\n  ]", keys.map(line).join(",\n"))
    });
    let (replication, read_only) = (info["replication"].as_str().unwrap_or(""), info["readOnly"] == true);
    let text = format!(
        r#"{{
  "files": {files},
  "version": 3,
  "replication": "{replication}",
  "bytesOffset": 4,
  "datFileSize": "0",
  "expireAtSec": "0",
  "readOnly": {read_only},
  "ecShardConfig": null,
  "readOnlyCanDelete": false
}}"#
    );
    fs::write(server.file(&format!("{volume}.vif")), text).unwrap();
}

#[test]
#[ignore = "needs Go from conda-forge"]
fn an_older_go_takes_back_marked_reconfigured_tiered_and_new_volumes() {
    let bucket = Bucket::create();
    for release in [Release::V4_09, Release::V4_18] {
        let cluster =
            Cluster::builder().release(release).file("master.toml", bucket.as_default_backend()).start();
        let (mut server, mut blobs) = (cluster.volume_server(Go).start(), Blobs::default());
        (1..=3).for_each(|volume| filled(&server, volume, &mut blobs));
        let written_by_go = fs::read(server.file("1.vif")).unwrap();
        server.swap(Ours);
        assert_eq!(fs::read(server.file("1.vif")).unwrap(), written_by_go);

        filled(&server, 4, &mut blobs);
        let mark = pb::VolumeMarkReadonlyRequest { volume_id: 1, persist: true, can_delete: true };
        server.rpc().call(Client::volume_mark_readonly, mark).unwrap();
        let configure = pb::VolumeConfigureRequest { volume_id: 2, replication: "001".into() };
        server.rpc().call(Client::volume_configure, configure).unwrap();
        tier(&server, 3);
        let go_back = |server: &mut VolumeServer| {
            server.swap(Go);
            blobs.verify(server);
            let expected =
                [json!([true, {}]), json!([false, {"node": 1}]), json!([true, {}]), json!([false, {}])];
            assert_eq!(settings(server), expected);
            assert!(!server.log().contains("unknown field"));
            server.stop();
        };
        go_back(&mut server);

        (1..=4).for_each(|volume| add_every_key(&server, volume));
        server.swap(Ours);
        wait_until("the files are tidied", || server.log().contains("rewrote 4 .vif files"));
        go_back(&mut server);
    }
}

#[test]
fn an_edited_vif_keeps_its_settings_as_in_go_and_is_not_rewritten() {
    let forms = [
        r#"{"version": "3", SETTINGS}"#,
        r#"{"version": 3.0, "bytes_offset": 5e0, SETTINGS}"#,
        r#"{"files": null, "version": 3, "bytesOffset": null, "datFileSize": 0, SETTINGS}"#,
        r#"{"version": 3, "BytesOffset": 5, "DestroyTime": "0", SETTINGS}"#,
        r#"{"version": 3, SETTINGS,}"#,
        r#"{"version": 3, SETTINGS, "comment": "by hand"}"#,
        r#"{"version": 3, SETTINGS, "readOnly": false}"#,
        r#"{"version": 3, SETTINGS, "bytesOffset": five}"#,
        "{\r\n\t\"version\": 3, SETTINGS // until Monday\r\n}\r\n",
        r#"{"version": 3, SETTINGS}}"#,
        r#"{"version": 3, SETTINGS"#,
    ];
    let forms = forms.map(|form| form.replace("SETTINGS", r#""replication": "001", "readOnly": true"#));
    let cluster = Cluster::start();
    for kind in [Go, Ours] {
        let mut server = cluster.volume_server(kind).stopped();
        for (form, volume) in forms.iter().zip(1..) {
            for (extension, content) in
                [("dat", &[3, 0, 0, 0, 0, 0, 0, 0][..]), ("idx", &[]), ("vif", form.as_bytes())]
            {
                fs::write(server.file(&format!("{volume}.{extension}")), content).unwrap();
            }
        }
        server.start();
        assert_eq!(settings(&server), vec![json!([true, {"node": 1}]); forms.len()], "{kind:?}");
        for (form, volume) in forms.iter().zip(1..) {
            assert_eq!(&fs::read_to_string(server.file(&format!("{volume}.vif"))).unwrap(), form, "{kind:?}");
        }
    }
}
