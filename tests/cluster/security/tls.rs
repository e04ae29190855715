//! HTTPS and mutual TLS between Go's servers and ours.

use std::{
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    thread,
};

use super::{
    pki::{Authority, Identity},
    *,
};

const EVERYTHING_ON: &str = r#"
[jwt.signing]
key = "write"
expires_after_seconds = 600
read.key = "read"
[grpc]
ca = "ca.crt"
allowed_wildcard_domain = ".cluster.test"
master = { cert = "go.crt", key = "go.key" }
client = { cert = "go.crt", key = "go.key" }
volume = { cert = "go.crt", key = "go.key", allowed_commonNames = "operator" }
[https]
client = { enabled = true, ca = "ca.crt", cert = "go.crt", key = "go.key" }
volume = { ca = "ca.crt", cert = "go.crt", key = "go.key" }
"#;

fn secured_cluster(ca: &Authority) -> Cluster {
    let mut cluster =
        Cluster::builder().file("security.toml", EVERYTHING_ON).file("ca.crt", ca.pem()).stopped();
    ca.issue("go.cluster.test").install(&cluster.sandbox, "go");
    ca.issue("ours.cluster.test").install(&cluster.sandbox, "ours");
    cluster.masters[0].start();
    cluster
}

/// One of ours, which has `ours.crt` for every purpose.
fn our_server(cluster: &Cluster) -> VolumeServer {
    let purposes = ["GRPC_VOLUME", "HTTPS_VOLUME", "HTTPS_CLIENT"];
    let with = |server: VolumeServerBuilder, purpose| {
        server
            .env(&format!("WEED_{purpose}_CERT"), "ours.crt")
            .env(&format!("WEED_{purpose}_KEY"), "ours.key")
    };
    purposes.into_iter().fold(cluster.volume_server(Ours), with).start()
}

#[test]
fn only_trusted_and_allowed_callers_get_in() {
    let ca = Authority::new("ca");
    let cluster = secured_cluster(&ca);
    let callers = [
        ca.issue("operator"),
        ca.issue("a.cluster.test"),
        ca.issue("stranger"),
        Authority::new("other").issue("operator"),
    ];
    let [listed, in_domain, stranger, forged] = callers.each_ref().map(Some);
    for server in [cluster.volume_server(Go).start(), our_server(&cluster)] {
        let calls = |rpc: Rpc| rpc.call(Client::get_state, pb::GetStateRequest {}).is_ok();
        let gets = |caller: Option<&Identity>| {
            ca.https(&server, caller).and_then(|(mut https, _)| https.send(&server.get("/healthz"))).is_ok()
        };
        let callers = [listed, in_domain, stranger, forged, None];
        assert_eq!(
            callers.map(|caller| calls(ca.rpc(&server, caller))),
            [true, true, false, false, false],
            "{:?}",
            server.kind
        );
        assert_eq!(callers.map(gets), [true, true, true, false, false], "{:?}", server.kind);
        assert!(!calls(server.rpc()));
        let plain = server.get("/healthz").send().expect(400);
        assert!(plain.text().contains("HTTP request to an HTTPS server"), "{plain:?}");
    }
}

/// Ends the load also when the test fails, which would otherwise wait for it for ever.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

#[test]
fn a_mixed_replicated_cluster_works_through_a_certificate_rotation_under_load() {
    let ca = Authority::new("ca");
    let operator = ca.issue("operator");
    let mut cluster = secured_cluster(&ca);
    let (go, mut ours) = (cluster.volume_server(Go).start(), our_server(&cluster));
    let addresses = [go.address(), ours.address()];
    let connect = |address: &String| ca.https(address, Some(&operator)).unwrap();
    let shows = |identity: &Identity| connect(&addresses[1]).1 == *identity.certificate.der();

    // Each server in turn takes a write on a connection as old as the test, and a new connection reads the replica.
    let (rounds, stop) = (AtomicUsize::new(0), AtomicBool::new(false));
    let load = || {
        let mut kept = addresses.each_ref().map(|address| connect(address).0);
        while !stop.load(Relaxed) {
            for (primary, replica) in [(0, 1), (1, 0)] {
                let Assignment { fid, token, .. } = cluster.assign("replication=001");
                let data = noise(fid.key, 40_000);
                let write = addresses[primary].put(format!("{fid}?jwt={}", token.unwrap())).body(&data);
                kept[primary].send(&write).unwrap().expect(201);
                let read = signed(addresses[replica].get(fid), "read", fid);
                assert!(connect(&addresses[replica]).0.send(&read).unwrap().expect(200).body == data);
                kept[primary]
                    .send(&signed(addresses[primary].delete(fid), "write", fid))
                    .unwrap()
                    .expect(202);
                kept[replica].send(&read).unwrap().expect(404);
            }
            rounds.fetch_add(1, Relaxed);
        }
    };
    thread::scope(|scope| {
        let _stop = Stop(&stop);
        let clients = [scope.spawn(load), scope.spawn(load)];
        let let_load_run = || {
            let goal = rounds.load(Relaxed) + 6;
            wait_until("the clients get on", || {
                assert!(!clients.iter().any(|client| client.is_finished()), "a request failed");
                rounds.load(Relaxed) >= goal
            });
        };
        let_load_run();

        let second = ca.issue("second.cluster.test");
        second.install(&cluster.sandbox, "ours");
        wait_until("the new certificate is served with no signal", || shows(&second));
        let_load_run();

        cluster.sandbox.write("ours.crt", &second.certificate.pem()[..200]);
        reload(&mut ours, "security reloaded");
        assert!(shows(&second) && ours.log().contains("keeping the old certificates"));
        let_load_run();

        let third = ca.issue("third.cluster.test");
        third.install(&cluster.sandbox, "ours");
        reload(&mut ours, "security reloaded");
        assert!(shows(&third));
        let_load_run();
    });

    // A master that takes only the newest name proves that outgoing connections rotated too.
    let newest_only = EVERYTHING_ON.replace("\".cluster.test", "\"third.cluster.test");
    cluster.sandbox.write("security.toml", newest_only);
    cluster.masters[0].restart();
    wait_until("our server registers with its third certificate", || ours.is_registered());
    assert!(!go.is_registered());
}

const GRPC_ONLY: &str = r#"
[grpc]
ca = "ca.crt"
master = { cert = "own.crt", key = "own.key" }
volume = { cert = "own.crt", key = "own.key" }
"#;

/// We call the master to register, and it calls us to make a volume.
fn assert_joins_and_serves(mut cluster: Cluster) {
    cluster.masters[0].start();
    let server = cluster.volume_server(Ours).start();
    let mut blobs = Blobs::default();
    blobs.fill_assigned(&cluster, "", 2);
    blobs.verify(&server);
    assert!(!server.log().contains("will refuse"), "{}", server.log());
}

#[test]
fn go_and_we_accept_each_other_s_certificates_as_openssl_makes_them() {
    // Version 1 is what OpenSSL before 3.2 makes of the first, which has no extensions.
    for extensions in ["", "-extfile ca-true.conf"] {
        let cluster = Cluster::builder().file("security.toml", GRPC_ONLY).stopped();
        cluster.sandbox.write("ca-true.conf", "basicConstraints=critical,CA:TRUE");
        for words in [
            "req -x509 -newkey rsa:2048 -nodes -keyout ca.key -out ca.crt -subj /CN=ca",
            "req -newkey rsa:2048 -nodes -keyout own.key -out own.csr -subj /CN=own",
            &format!(
                "x509 -req -in own.csr -CA ca.crt -CAkey ca.key -CAcreateserial -out own.crt {extensions}"
            ),
        ] {
            Process::spawn(
                &cluster.sandbox,
                "openssl",
                cluster.sandbox.command("openssl").args(words.split_whitespace()),
            )
            .finish()
            .success();
        }
        assert_joins_and_serves(cluster);
    }
}

#[test]
#[ignore = "needs Go from conda-forge"]
fn go_4_09_gets_in_although_its_server_name_has_a_port() {
    for protocol in ["", "[tls]\nmax_version = 'TLS 1.2'"] {
        let ca = Authority::new("ca");
        let builder = Cluster::builder().release(Release::V4_09).file("ca.crt", ca.pem());
        let cluster = builder.file("security.toml", format!("{GRPC_ONLY}{protocol}")).stopped();
        ca.issue("own").install(&cluster.sandbox, "own");
        assert_joins_and_serves(cluster);
    }
}
