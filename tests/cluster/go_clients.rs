//! Go's own clients against our server.

use std::fs;

use serde_json::Value;

use crate::harness::*;

#[test]
fn weed_download_returns_what_weed_upload_stored() {
    let cluster = Cluster::start();
    let server = cluster.volume_server(Ours).start();
    let files = [
        ("small.bin", noise(1, 1000)),
        // The client compresses this one itself.
        ("notes.txt", "All work and no play.\n".repeat(2000).into_bytes()),
        ("übung 1.dat", noise(2, 70_000)),
        // And this one it splits, and describes in a chunk manifest.
        ("chunked.bin", noise(3, 2_500_000)),
    ];
    for (name, data) in &files {
        cluster.sandbox.write(name, data);
        let report = cluster.weed("upload", ["-maxMB=1", name]).success();
        let report: Value = serde_json::from_str(&report).unwrap();
        assert_eq!((&report[0]["error"], &report[0]["size"]), (&Value::Null, &data.len().into()), "{name}");

        let fid = report[0]["fid"].as_str().unwrap();
        assert!(server.read(fid) == *data, "{name} over HTTP");
        let downloads = cluster.folder();
        cluster.weed("download", [&format!("-dir={}", downloads.display()), fid]).success();
        let saved_as = file_names(&downloads).pop().unwrap();
        // `weed download` understands only the plain form of a file name.
        assert_eq!(saved_as, if name.is_ascii() { name } else { fid });
        assert!(fs::read(downloads.join(saved_as)).unwrap() == *data, "{name} from weed download");
    }
    assert_master_counts(&cluster, &server, "", files.len() as u64 + 3);
}

#[test]
fn weed_benchmark_runs_without_a_failure() {
    let cluster = Cluster::start();
    let server = cluster.volume_server(Ours).start();
    let report = cluster.weed("benchmark", ["-n=1000", "-c=8", "-list=fids.txt"]).success();

    let figures = |label| -> Vec<_> {
        report.lines().filter_map(|line| Some(line.strip_prefix(label)?.trim())).collect()
    };
    assert_eq!(figures("Failed requests:"), ["0", "0"], "{report}");
    assert_eq!(figures("Completed requests:"), ["1000", "1000"], "{report}");
    assert_master_counts(&cluster, &server, "benchmark_", 1000);
}

/// Waits until the master counts `needles` in all, and gives each volume the size of its `.dat`.
fn assert_master_counts(cluster: &Cluster, server: &VolumeServer, file_prefix: &str, needles: u64) {
    wait_until("the master's counts and sizes are right", || {
        let volumes = cluster.volumes(server);
        let dat = |volume: &Value| server.file(&format!("{file_prefix}{}.dat", volume["Id"]));
        volumes.iter().filter_map(|volume| volume["FileCount"].as_u64()).sum::<u64>() == needles
            && volumes.iter().all(|volume| volume["Size"] == file_len(&dat(volume)))
    });
}
