//! The command line and the log, as operators use them.

use std::{fs, sync::Arc};

use serde_json::Value;

use crate::harness::*;

/// Runs the server with exactly these words. It is kept to 127.0.0.1 should it start after all.
fn run(sandbox: &Arc<Sandbox>, kind: Kind, line: &str) -> Process {
    let mut command = sandbox.command(kind.binary());
    command.args(line.split_whitespace()).env("IP", "127.0.0.1").env("MASTER", "127.0.0.1:1");
    Process::spawn(sandbox, line, &mut command)
}

#[test]
fn the_help_lists_every_flag_of_go() {
    let sandbox = Sandbox::new(vec![]);
    let ours = run(&sandbox, Ours, "--help").finish().success();
    let go = ["volume -h", "-h"].map(|line| run(&sandbox, Go, line).finish().stderr).concat();
    let flags: Vec<_> =
        go.lines().filter_map(|line| line.strip_prefix("  -")?.split_whitespace().next()).collect();
    assert!(flags.len() > 50, "{go}");
    for flag in flags {
        assert!(
            ours.contains(&format!("--{flag} ")) || ours.contains(&format!("--{flag}[")),
            "-{flag} is missing"
        );
    }
    assert!(run(&sandbox, Ours, "--version").finish().success().contains("SeaweedFS 4.48"));
}

#[test]
fn a_mistake_exits_with_one_line_that_names_it() {
    let sandbox = Sandbox::new(vec![]);
    sandbox.write("volume.conf", "\u{feff}rack=r1\r\nport=eighty\r\n");
    for (line, status, words) in [
        ("volume -port=http", 2, &["-port", "\"http\""][..]),
        ("volume -index=levledb", 2, &["-index", "levledb"]),
        ("volume -pprof false -whiteList=10.0.0.1", 2, &["-pprof=false"]),
        ("--whitelist 10.0.0.1", 2, &["-whiteList"]),
        ("volume -options=absent.conf", 2, &["absent.conf"]),
        ("volume -options=volume.conf", 2, &["-port", "volume.conf line 2"]),
    ] {
        let Finished { status: exit, stdout, stderr } = run(&sandbox, Ours, line).finish();
        assert_eq!(
            (exit.code(), &*stdout, stderr.lines().count()),
            (Some(status), "", 1),
            "{line}: {stderr}"
        );
        assert!(words.iter().all(|word| stderr.contains(word)), "{line}: {stderr}");
    }
}

#[test]
fn stale_settings_that_go_starts_with_only_warn() {
    let (cluster, debug_port) = (Cluster::start(), Port::reserve());
    let _taken = std::net::TcpListener::bind(debug_port.address()).unwrap();
    cluster.sandbox.write("volume.toml", "rack=from-file\n");
    let flags = [
        "-index=boltdb",
        "-options=volume.toml",
        "-compactionMBps=-1",
        "-debug",
        &format!("-debug.port={debug_port}"),
    ];
    let logs = cluster.sandbox.path().join("absent/logs");
    for (volume, kind, logdir) in
        [(1, Go, "absent/logs"), (2, Ours, "absent/logs"), (3, Ours, "volume.toml/logs")]
    {
        let builder = cluster.volume_server(kind).env("RUST_LOG", "a=b=c").flags(flags);
        let server = builder.global_flags(["-logtostderr=false", &format!("-logdir={logdir}")]).start();
        server.allocate(volume);
        Blobs::default().fill(&server, volume, 1);
        let status = server.rpc().call(Client::volume_server_status, pb::VolumeServerStatusRequest {});
        assert_eq!(status.unwrap().rack, "from-file");
        if kind == Ours {
            for words in
                ["-index=boltdb", "-compactionMBps=-1", "volume.toml: line 1", "-debug.port", "RUST_LOG"]
            {
                assert!(server.log().contains(words), "{words}: {}", server.log());
            }
            assert_eq!(server.log().contains("cannot write to -logdir"), logdir != "absent/logs");
            assert!(logs.join("seaweed-volume.INFO").exists());
        }
    }
}

#[test]
fn flags_come_from_the_environment_and_a_file_as_they_do_for_go() {
    let cluster = Cluster::start();
    cluster
        .sandbox
        .write("volume.conf", "# shared\n-dataCenter:from-file\nrack from-file\npublicUrl=file:1\nfiler=x\n");
    for kind in [Go, Ours] {
        let flags = ["-options=volume.conf", "--publicUrl", "line:1"];
        let builder =
            cluster.volume_server(kind).flags(flags).env("RACK", "from-env").env("PUBLICURL", "env:1");
        let server = builder.env("WEED_DATACENTER", "ignored").start();
        let status =
            server.rpc().call(Client::volume_server_status, pb::VolumeServerStatusRequest {}).unwrap();
        assert_eq!((&*status.data_center, &*status.rack), ("from-file", "from-env"), "{kind:?}");
        assert_eq!(cluster.node(&server).unwrap()["PublicUrl"], "line:1", "{kind:?}");
    }
}

#[test]
fn logs_go_to_files_as_json_and_warn_of_a_flag_without_effect() {
    let cluster = Cluster::start();
    let logs = cluster.folder();
    cluster.sandbox.write("volume.toml", "volume.disk.io.probe = true");
    let global =
        ["-logtostderr=false", "-alsologtostderr=false", "-log_json", &format!("-logdir={}", logs.display())];
    let mut server = cluster.volume_server(Ours).global_flags(global).flags(["-pulseSeconds=1"]).start();
    server.stop();

    let lines = |name: &str| -> Vec<Value> {
        fs::read_to_string(logs.join(name))
            .unwrap()
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    };
    let (all, warnings) = (lines("seaweed-volume.INFO"), lines("seaweed-volume.WARNING"));
    assert!(
        warnings
            .iter()
            .any(|line| line["msg"].as_str().unwrap().starts_with("-pulseSeconds=1 has no effect"))
    );
    assert!(
        warnings.iter().any(|line| line["msg"].as_str().unwrap().contains("the disk probe can never fail"))
    );
    assert!(warnings.iter().all(|line| line["level"] != "INFO" && all.contains(line)));
    assert!(
        all.iter().any(|line| line["level"] == "INFO" && line["line"].is_u64() && line["ts"].is_string())
    );
    assert_eq!(server.log(), "");
}

#[test]
fn rust_log_sets_the_level_unless_v_does() {
    let cluster = Cluster::start();
    let has_info = |server: VolumeServerBuilder| {
        server.env("RUST_LOG", "error").start().log().lines().any(|line| line.starts_with('I'))
    };
    assert!(!has_info(cluster.volume_server(Ours)));
    assert!(has_info(cluster.volume_server(Ours).global_flags(["-v=0"])));
}
