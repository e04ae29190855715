//! `preflight`, beside a live Go server.

use std::fs;

use serde_json::json;

use super::*;
use crate::{offline::fingerprint, tiers::Bucket};

fn run(cluster: &Cluster, server: &VolumeServer, more: &[&str]) -> Finished {
    let mut command = cluster.sandbox.command(our_binary());
    command.args(["preflight", "-v=0", "volume", "-ip", "127.0.0.1", "-max=32"]);
    command.args([format!("-port={}", server.port), format!("-master={}", cluster.master_list())]);
    command.arg("-dir").arg(server.dir()).args(more);
    Process::spawn(&cluster.sandbox, "preflight", &mut command).finish()
}

/// Some finding of this `level` must have the `words`.
#[track_caller]
fn assert_finds(run: Finished, status: i32, level: &str, words: &str) {
    let report: Value = serde_json::from_str(&run.stdout).unwrap();
    let matches =
        |finding: &Value| finding["level"] == level && finding["message"].as_str().unwrap().contains(words);
    assert!(report["findings"].as_array().unwrap().iter().any(matches), "{report:#}");
    assert_eq!(run.status.code(), Some(status), "{report:#}");
}

#[test]
fn a_healthy_server_is_safe_to_switch_and_nothing_changes() {
    let bucket = Bucket::create();
    let cluster = Cluster::builder().file("master.toml", bucket.as_default_backend()).start();
    let (go, mut blobs) = (cluster.volume_server(Go).start(), Blobs::default());
    (1..=3).for_each(|volume| filled(&go, volume, &mut blobs));
    tier(&go, 2);
    encode(&go, 3);
    let before = fingerprint(go.dir());

    let text = run(&cluster, &go, &["-dir.idx=absent", "-logdir=absent"]).success();
    for words in [
        "runs Go 4.48 with 5-byte offsets",
        "s3.default answers",
        "whose object is there: 1",
        "with no file changed: 3 of 3",
        "The switch is safe. The way back is safe.",
    ] {
        assert!(text.contains(words), "{words}:\n{text}");
    }
    let report: Value = serde_json::from_str(&run(&cluster, &go, &["--json"]).success()).unwrap();
    assert_eq!((&report["switch"], &report["wayBack"]), (&json!("safe"), &json!("safe")));
    assert_eq!(fingerprint(go.dir()), before);
    assert!(!cluster.sandbox.path().join("absent").exists());
    blobs.verify(&go);

    let info = fs::read_to_string(go.file("2.vif")).unwrap();
    fs::write(go.file("2.vif"), info.replace(vif(&go, 2)["files"][0]["key"].as_str().unwrap(), "gone"))
        .unwrap();
    assert_finds(run(&cluster, &go, &["-json"]), 4, "blocker", "volume 2 is tiered, and cannot be read");
}

#[test]
fn each_kind_of_trouble_is_named_with_its_exit_status() {
    let cluster = Cluster::start();
    let mut go = cluster.volume_server(Go).release(Release::V4_44).start();
    filled(&go, 1, &mut Blobs::default());
    cluster.sandbox.write("broken.toml", "[jwt.signing\n");
    cluster.sandbox.write("no-certificate.toml", "[https.volume]\ncert = \"gone.crt\"\nkey = \"gone.key\"\n");
    let no_master = format!("-master={}", Port::reserve().address());
    for (flag, status, level, words) in [
        ("-readMode=proxi", 2, "blocker", "-readMode"),
        ("-compatVersion=4.4", 2, "blocker", "such as 4.09"),
        ("-securityFile=broken.toml", 4, "blocker", "broken.toml"),
        ("-securityFile=no-certificate.toml", 4, "blocker", "gone."),
        ("-dir=absent", 4, "blocker", "absent"),
        (&no_master, 4, "blocker", "no answer from master"),
        ("-compatVersion=auto", 3, "no-way-back", "add -compatVersion=4.44"),
        ("-compatVersion=4.48", 3, "no-way-back", "too new"),
        ("-offsetBytes=4", 3, "no-way-back", "no Go build takes both"),
        ("-pulseSeconds=9", 0, "note", "has no effect"),
    ] {
        assert_finds(run(&cluster, &go, &["--json", "-compatVersion=4.44", flag]), status, level, words);
    }

    go.stop();
    fs::remove_file(go.file("1.idx")).unwrap();
    assert_finds(run(&cluster, &go, &["--json"]), 0, "note", "volume 1 will be repaired");
    assert!(!go.file("1.idx").exists());
}

#[test]
#[ignore = "needs Go from conda-forge"]
fn a_whitelist_that_would_now_shut_the_master_out_blocks_the_switch() {
    let cluster = Cluster::of(Release::V4_18);
    let go = cluster.volume_server(Go).start();
    filled(&go, 1, &mut Blobs::default());
    assert_finds(run(&cluster, &go, &["--json"]), 0, "ok", "Go 4.18, built for 4-byte offsets, can take");
    assert_finds(
        run(&cluster, &go, &["--json", "-whiteList=192.0.2.1"]),
        4,
        "blocker",
        "not on the whitelist",
    );
}
