//! Profiles, read by `go tool pprof`.

use std::{process::Command, thread};

use super::*;

/// The report on the profile at a path or URL.
fn top(sandbox: &Arc<Sandbox>, source: &str) -> String {
    // With the user's own environment: Go builds the tool on first use, and keeps it in the user's cache.
    let mut command = Command::new("go");
    command.current_dir(sandbox.path()).env("PPROF_TMPDIR", sandbox.path()).env("NO_PROXY", "127.0.0.1");
    let report = command.args(["tool", "pprof", "-top", "-nodefraction=0", source]).output().expect("run go");
    assert!(report.status.success(), "{report:?}");
    String::from_utf8(report.stdout).unwrap()
}

#[test]
fn go_tool_pprof_reads_profiles_from_both_ports_and_from_files() {
    let (cluster, debug) = (Cluster::start(), Port::reserve());
    let mut server =
        cluster.volume_server(Ours).flags(["-pprof", "-debug", &format!("-debug.port={debug}")]).start();
    server.allocate(1);
    let mut blobs = Blobs::default();
    blobs.fill(&server, 1, 200);

    let heap = top(&cluster.sandbox, &format!("http://{}/debug/pprof/heap", debug.address()));
    assert!(heap.contains("Type: inuse_space") && heap.contains("heap and stacks"), "{heap}");
    let url = format!("http://{}/debug/pprof/profile?seconds=2", server.address());
    let cpu = thread::scope(|scope| {
        let report = scope.spawn(|| top(&cluster.sandbox, &url));
        while !report.is_finished() {
            blobs.verify(&server);
        }
        report.join().unwrap()
    });
    assert!(cpu.contains("Type: cpu") && cpu.contains("seaweed_volume::http"), "{cpu}");
    assert!(debug.get("/debug/pprof/goroutine").send().expect(404).text().contains("Go's runtime"));

    server.flags = vec!["-cpuprofile=cpu.pprof".into(), "-memprofile=memory.pprof".into()];
    server.restart();
    assert_ne!(server.get("/debug/pprof/heap").send().status, 200);
    (0..10).for_each(|_| blobs.verify(&server));
    server.stop();
    assert!(top(&cluster.sandbox, "cpu.pprof").contains("seaweed_volume::"));
    assert!(top(&cluster.sandbox, "memory.pprof").contains("mapped files"));
}
